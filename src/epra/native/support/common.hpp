// What all kernels share: the calling convention and the view of a sparse matrix.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <functional>
#include <new>
#include <stdexcept>
#include <type_traits>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// AVX2 and fused multiply-add where the processor has them. GCC compiles each marked function
// twice. With other compilers, build.py compiles the whole library twice.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORIZED __attribute__((flatten, target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORIZED
#ifdef __x86_64__
#define NEEDS_AVX2_BUILD
#endif
#endif

using Index = int32_t;
using Count = int64_t;

constexpr Index NONE = -1;

// Large arrays are accessed at random, where a TLB miss costs more than a cache miss.
template <class T> struct HugePageAllocator : std::allocator<T> {
    template <class Other> struct rebind {
        using other = HugePageAllocator<Other>;
    };
    HugePageAllocator() = default;
    template <class Other> HugePageAllocator(const HugePageAllocator<Other> &) {}

    T *allocate(size_t count) {
        T *const memory = std::allocator<T>::allocate(count);
#ifdef MADV_HUGEPAGE
        constexpr uintptr_t PAGE_BYTES = 4096;
        constexpr size_t MIN_ADVISED_BYTES = 1 << 21;
        const uintptr_t address = uintptr_t(memory);
        const uintptr_t start = address / PAGE_BYTES * PAGE_BYTES;
        if (count * sizeof(T) >= MIN_ADVISED_BYTES)
            madvise((void *)start, address - start + count * sizeof(T), MADV_HUGEPAGE);
#endif
        return memory;
    }
};

template <class T> using Array = std::vector<T, HugePageAllocator<T>>;

// A CSR matrix that borrows NumPy's arrays.
struct Csr {
    Count rows, columns;
    const Index *start, *index;
    const double *value;

    Count nonzeros() const { return start[rows]; }
    Index length(Count i) const { return start[i + 1] - start[i]; }
    double dot(Count i, const double *x) const {
        double sum = 0;
        for (Index k = start[i]; k < start[i + 1]; k++) sum += value[k] * x[index[k]];
        return sum;
    }
};

// One step of the SplitMix64 generator (Steele, Lea and Flood, 2014).
inline uint64_t mix_bits(uint64_t word) {
    word += 0x9E3779B97F4A7C15u;
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9u;
    word = (word ^ word >> 27) * 0x94D049BB133111EBu;
    return word ^ word >> 31;
}

// An object that Python holds through a Handle.
struct NativeObject {
    virtual ~NativeObject() = default;
};

// Returns the result of `function` (0 if it is void), or -1 if an allocation fails. No exception
// may reach Python.
template <class Function> Count catch_bad_alloc(Function function) {
    try {
        if constexpr (std::is_void_v<decltype(function())>) {
            function();
            return 0;
        } else {
            return function();
        }
    } catch (const std::bad_alloc &) {
        return -1;
    } catch (const std::length_error &) {  // more than vector::max_size()
        return -1;
    }
}

template <class Object, class... Arguments> NativeObject *create_object(Arguments &&...arguments) {
    NativeObject *object = nullptr;
    catch_bad_alloc([&] { object = new Object(arguments...); });
    return object;
}

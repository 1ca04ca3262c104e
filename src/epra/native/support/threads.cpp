// A small thread pool. Unlike OpenMP it needs no runtime library, and it survives a fork.
#include "support/threads.hpp"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <utility>

namespace {

using Clock = std::chrono::steady_clock;

// Longer than the Python code between two kernels of a CG iteration, so that workers stay awake.
constexpr std::chrono::microseconds SPIN_DURATION(200);

struct Job;
thread_local Count thread_limit = 1;
thread_local const Job *current_job = nullptr;

// The runtime allocates a thread's exception state at its first throw, and terminates the process
// if that fails. So it is allocated before memory can run out.
void prepare_to_throw() { [[maybe_unused]] volatile int in_flight = std::uncaught_exceptions(); }

// One call of run_chunks, on its caller's stack.
struct Job {
    void (*call)(void *, Count);
    void *context;
    Count chunk_count;
    Count max_threads = thread_limit;
    const Job *parent = current_job;
    Job *previous = nullptr;  // in the pool's list
    std::atomic<Count> next{0};
    std::atomic<Count> helper_count{0};  // other threads that are running its chunks
    std::atomic<bool> has_failed{false};
    std::exception_ptr failure{};

    bool is_nested_in(const Job *other) const {
        return parent && (parent == other || parent->is_nested_in(other));
    }

    void run_pending_chunks() noexcept {
        const Count previous_limit = std::exchange(thread_limit, max_threads);
        const Job *const previous_job = std::exchange(current_job, this);
        try {
            for (Count chunk = next++; chunk < chunk_count; chunk = next++) call(context, chunk);
        } catch (...) {
            next = chunk_count;
            if (!has_failed.exchange(true)) failure = std::current_exception();
        }
        thread_limit = previous_limit;
        current_job = previous_job;
    }
};

class Pool {
  public:
    void run(Job &job) {
        publish(job);
        job.run_pending_chunks();
        unpublish(job);
        Count seen_count = 0;
        auto deadline = Clock::now() + SPIN_DURATION;
        while (job.helper_count) {
            if (const Count now = post_count; now != seen_count) {
                seen_count = now;
                while (try_help([&](const Job &other) { return other.is_nested_in(&job); }))
                    deadline = Clock::now() + SPIN_DURATION;
            } else if (Clock::now() > deadline) {
                std::this_thread::sleep_for(SPIN_DURATION / 10);
            }
        }
    }

  private:
    std::mutex mutex;
    std::condition_variable job_posted;
    Job *newest = nullptr;
    std::atomic<Count> post_count{0};
    std::atomic<Count> last_limit{0};
    Count worker_count = 0;

    void publish(Job &job) {
        const std::lock_guard<std::mutex> lock(mutex);
        try {
            for (; worker_count + 1 < std::min(job.max_threads, job.chunk_count); worker_count++)
                std::thread(&Pool::run_worker, this, worker_count + 1).detach();
        } catch (const std::exception &) {  // the caller runs the chunks that no worker takes
        }
        job.previous = std::exchange(newest, &job);
        last_limit = job.max_threads;
        post_count++;
        job_posted.notify_all();
    }

    void unpublish(Job &job) {
        const std::lock_guard<std::mutex> lock(mutex);
        Job **link = &newest;
        while (*link != &job) link = &(*link)->previous;
        *link = job.previous;
    }

    // Runs chunks of the oldest eligible job that has some left. Returns false if there is none.
    template <class Predicate> bool try_help(Predicate is_eligible) {
        std::unique_lock<std::mutex> lock(mutex);
        Job *oldest = nullptr;
        for (Job *job = newest; job; job = job->previous)
            if (job->next < job->chunk_count && is_eligible(*job)) oldest = job;
        if (!oldest) return false;
        oldest->helper_count++;
        lock.unlock();
        oldest->run_pending_chunks();
        oldest->helper_count--;
        return true;
    }

    // The caller of a job is its thread 0, so a worker joins only if thread_index < max_threads.
    void run_worker(Count thread_index) {
        prepare_to_throw();
        std::fesetenv(FE_DFL_ENV);  // its creator may have been flushing subnormals to zero
        for (Count seen_count = 0;;) {
            const auto deadline = Clock::now() + SPIN_DURATION;
            while (post_count == seen_count && Clock::now() < deadline) std::this_thread::yield();
            if (post_count == seen_count) {
                std::unique_lock<std::mutex> lock(mutex);
                job_posted.wait(lock, [&] { return post_count != seen_count; });
            }
            seen_count = post_count;
            while (try_help([=](const Job &job) { return thread_index < job.max_threads; }))
                continue;
            if (thread_index >= last_limit) std::this_thread::sleep_for(SPIN_DURATION * 50);
        }
    }
};

// Never destroyed: its threads may outlive static destructors.
alignas(Pool) unsigned char pool_memory[sizeof(Pool)];
Pool *pool = new (pool_memory) Pool;

}  // namespace

Count get_thread_limit() { return thread_limit; }

void run_erased_chunks(Count chunk_count, void (*call)(void *, Count), void *context) {
    Job job{call, context, chunk_count};
    if (std::min(job.max_threads, chunk_count) > 1) pool->run(job);
    else job.run_pending_chunks();
    if (job.failure) std::rethrow_exception(job.failure);
}

// Sets the thread limit for kernels called from this thread, and returns the previous one.
EXPORT Count epra_set_thread_limit(Count max_threads) {
    prepare_to_throw();
    return std::exchange(thread_limit, max_threads);
}

EXPORT Count epra_get_thread_limit() { return thread_limit; }

// For the child of a fork, which has none of the workers.
EXPORT void epra_reset_thread_pool() { pool = new (pool_memory) Pool; }

EXPORT void epra_destroy_object(NativeObject *object) { delete object; }

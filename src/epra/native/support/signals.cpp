// Saves and restores signal handlers that C code installed, which Python's signal module cannot.
#include <csignal>
#include <cstring>

#include "support/common.hpp"

#ifdef _WIN32
using Action = void (*)(int);
#else
using Action = struct sigaction;
#endif

EXPORT Count epra_get_signal_action_size() { return sizeof(Action); }

EXPORT void epra_save_signal_action(Count signal_number, unsigned char *saved) {
    Action action{};
#ifdef _WIN32
    action = std::signal(int(signal_number), SIG_IGN);
    std::signal(int(signal_number), action);
#else
    sigaction(int(signal_number), nullptr, &action);
#endif
    std::memcpy(saved, &action, sizeof action);
}

EXPORT void epra_restore_signal_action(Count signal_number, const unsigned char *saved) {
    Action action;
    std::memcpy(&action, saved, sizeof action);
#ifdef _WIN32
    std::signal(int(signal_number), action);
#else
    sigaction(int(signal_number), &action, nullptr);
#endif
}

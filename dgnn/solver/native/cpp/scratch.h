// Work arrays that outlive a call: fresh pages would cost more than a step.
//
// They are lent out and given back, so there are only as many as were ever in use at once,
// whichever of XLA's threads makes the calls.
#pragma once
#include <sys/mman.h>

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

// Before an array is first touched. The system then takes 512 times fewer faults, and later misses fewer addresses.
inline void prefer_large_pages(void* data, size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t PAGE = 2 << 20;
  const uintptr_t begin = (uintptr_t(data) + PAGE - 1) / PAGE * PAGE, end = (uintptr_t(data) + bytes) / PAGE * PAGE;
  if (begin < end) madvise((void*)begin, end - begin, MADV_HUGEPAGE);
#endif
}

// One T from a store of idle ones, for as long as this object lives.
template <class T>
class Loan {
  static inline std::mutex guard;
  static inline std::vector<std::unique_ptr<T>> idle;
  std::unique_ptr<T> item;

 public:
  Loan() {
    const std::lock_guard<std::mutex> lock(guard);
    if (idle.empty()) idle.emplace_back(new T);
    item = std::move(idle.back());
    idle.pop_back();
  }
  ~Loan() {
    const std::lock_guard<std::mutex> lock(guard);
    idle.push_back(std::move(item));
  }
  T& operator*() const { return *item; }
};

// The names of a handler's work arrays. Its `Entry`, in Python, gives them.
enum class Slot;

// The arrays of one call.
struct Arena {
  static constexpr int SLOTS = 24;
  struct Array {
    void* data = nullptr;
    size_t bytes = 0;
    ~Array() { std::free(data); }
  } slots[SLOTS];

  static inline thread_local Arena* current = nullptr;
};

// Only the thread that XLA called may ask for these.
template <class T, Slot SLOT>
T* scratch(size_t count) {
  constexpr size_t LINE = 64, LINES = 1024;
  static_assert(int(SLOT) < Arena::SLOTS);
  Arena::Array& slot = Arena::current->slots[int(SLOT)];
  const size_t bytes = count * sizeof(T) + LINES * LINE;
  if (slot.bytes < bytes) {
    std::free(slot.data);
    slot.bytes = 0, slot.data = nullptr;
    if (posix_memalign(&slot.data, LINE, bytes)) throw std::bad_alloc();
    slot.bytes = bytes;
    prefer_large_pages(slot.data, bytes);
  }
  return (T*)((char*)slot.data + int(SLOT) * 329 % LINES * LINE);  // staggered, so the arrays do not share cache sets
}

// A block's work arrays: on the stack, unless a high order in 3D would overflow a pool thread's.
template <class T, bool SMALL = (sizeof(T) < 200'000)>
struct Temporary {
  alignas(64) T value;
};
template <class T>
struct Temporary<T, false> {
  struct Aligned {
    alignas(64) T value;
  };
  Loan<Aligned> loan;
  T& value = (*loan).value;
};

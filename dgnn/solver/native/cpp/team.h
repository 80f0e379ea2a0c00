// The call from XLA, and work shared out over XLA's thread pool.
#pragma once
#include <sched.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <new>

#include "balance.h"
#include "scratch.h"
#include "span.h"
#include "xla/ffi/api/c_api.h"

// The names of a handler's arguments and results. Its `Entry`, in Python, gives them.
enum class In;
enum class Out;

struct Call {
  XLA_FFI_CallFrame* frame;

  const XLA_FFI_Buffer& buffer(In name) const { return *(XLA_FFI_Buffer*)frame->args.args[int(name)]; }

  template <class T>
  const T* input(In name) const {
    return (const T*)buffer(name).data;
  }
  // Null for a result that was not asked for, which comes as an empty array.
  template <class T>
  T* output(Out name) const {
    const XLA_FFI_Buffer& result = *(XLA_FFI_Buffer*)frame->rets.rets[int(name)];
    return result.rank > 0 && result.dims[0] == 0 ? nullptr : (T*)result.data;
  }

  int pool_size() const {
    int64_t count = 1;
    XLA_FFI_ThreadPool_NumThreads_Args args{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr, frame->ctx,
                                            &count};
    return failed(frame->api->XLA_FFI_ThreadPool_NumThreads(&args)) ? 1 : count;
  }

  bool schedule(XLA_FFI_Task* task, void* data) const {
    XLA_FFI_ThreadPool_Schedule_Args args{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr, frame->ctx, task,
                                          data};
    return !failed(frame->api->XLA_FFI_ThreadPool_Schedule(&args));
  }

 private:
  bool failed(XLA_FFI_Error* error) const {
    XLA_FFI_Error_Destroy_Args args{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
    if (error) frame->api->XLA_FFI_Error_Destroy(&args);
    return error;
  }
};

// Runs rounds of `size` parts. A part goes to whoever claims it first, so the caller can finish alone,
// and a busy pool cannot deadlock it.
class Team {
  static constexpr int MOST = 256;
  struct Shared {
    struct alignas(64) Part {
      std::atomic<int64_t> claimed{0};
    } parts[MOST];
    alignas(64) std::atomic<int64_t> round{0};
    alignas(64) std::atomic<int> done{0};
    std::atomic<int> owners{1}, joined{0};
    int size;
    void (*run)(const void*, int);
    const void* work;

    // Starting from its own part keeps a thread on the rows that are in its cache.
    void help(int64_t now, int own) {
      for (int i = 0; i < size; i++) {
        const int part = (own + i) % size;
        int64_t before = now - 1;
        if (parts[part].claimed.compare_exchange_strong(before, now)) run(work, part), done++;
      }
    }
    void release() {
      if (--owners == 0) delete this;
    }
  };
  Shared* shared = nullptr;

  template <class F>
  static void wait_until(F ready) {
    for (int spins = 0; !ready(); spins++)
      if (spins > 4096) sched_yield();
  }

  static void serve(void* data) {
    Shared* shared = (Shared*)data;
    const int own = ++shared->joined;
    for (int64_t seen = 0;;) {
      wait_until([&] { return shared->round != seen; });
      if ((seen = shared->round) < 0) return shared->release();
      shared->help(seen, own);
    }
  }

 public:
  const int size;
  Balance balance{size};

  Team(const Call& call, int64_t wanted) : size(wanted > 1 ? std::min<int64_t>({wanted, call.pool_size(), MOST}) : 1) {
    if (size == 1) return;
    shared = new Shared;
    shared->size = size;
    for (int helper = 1; helper < size; helper++) {
      shared->owners++;
      if (!call.schedule(serve, shared)) shared->owners--;
    }
  }
  ~Team() {
    if (shared) shared->round = -1, shared->release();
  }

  template <class F>
  void run(const F& work) {
    if (!shared) return work(0);
    shared->work = &work;
    shared->run = [](const void* f, int part) { (*(const F*)f)(part); };
    shared->done = 0;
    shared->help(++shared->round, 0);
    wait_until([&] { return shared->done == size; });
  }

  // work(i) for every i below count, in any order.
  template <class F>
  void for_each(int64_t count, const F& work) {
    run([&](int part) {
      for (int64_t i = count * part / size; i < count * (part + 1) / size; i++) work(i);
    });
  }

  // work(phase, span) over a whole mesh, where a block's phase needs the one before it in the block and its neighbours.
  // Several phases cross a part together, while its blocks are in cache. That leaves a wedge at each seam between
  // parts, which further rounds fill. The grid, a Wavefront or a Tiling, gives the order.
  template <class Grid, class F>
  void sweep(int64_t phases, const Grid& grid, const F& work) {
    for (int64_t base = 0, depth; base < phases; base += depth) {
      balance.adjust();
      grid.share_out(size, balance);
      depth = std::min<int64_t>(grid.phases_together(base == 0 && phases % 2), phases - base);
      for (int round = 0; round < grid.rounds(depth); round++)
        run([&](int part) {
          balance.timed(part, [&] { grid.cross(part, round, depth, [&](int p, Span span) { work(base + p, span); }); });
        });
    }
  }
};

#define EXPORT extern "C" __attribute__((visibility("default")))

// The C interface compiles in a fraction of the time that XLA's C++ wrapper takes.
template <class F>
XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, F body) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    metadata->state_type_id = {0};
    return nullptr;
  }
  try {
    const Loan<Arena> arena;
    Arena::current = &*arena;
    body(Call{frame});
    return nullptr;
  } catch (const std::bad_alloc&) {
    XLA_FFI_Error_Create_Args args{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, "Out of memory in the native kernel",
                                   XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return frame->api->XLA_FFI_Error_Create(&args);
  }
}

// Large constant arrays that stay in Python's memory, so that XLA need not compile them in. See foreign.py.
#pragma once
#include <map>
#include <mutex>

#include "team.h"

inline std::mutex residents_guard;
inline std::map<int64_t, const void*> residents;

EXPORT void dgnn_keep(int64_t key, const void* data) {
  const std::lock_guard<std::mutex> lock(residents_guard);
  residents[key] = data;
}

// An argument that is either the array itself, or its key as one 64-bit integer.
template <class T>
const T* constant_input(const Call& call, In name) {
  if (call.buffer(name).dtype != XLA_FFI_DataType_S64) return call.input<T>(name);
  const std::lock_guard<std::mutex> lock(residents_guard);
  return (const T*)residents.at(*call.input<int64_t>(name));
}

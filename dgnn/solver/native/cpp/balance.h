// Where the threads' parts of a mesh meet. Walls, blending and the network make some blocks dearer than others,
// and one core may be slower than the next. So the cuts follow the time that each part is seen to take.
#pragma once
#include <time.h>

#include <algorithm>
#include <cmath>
#include <vector>

class Balance {
  static constexpr double PERIOD = 4e-3;      // the seconds of work from one look to the next
  static constexpr double LEAST_MOVE = 0.01;  // of a part's width. A smaller one is not worth the cache misses
  struct alignas(64) Part {
    double start, seconds;
  };
  std::vector<Part> parts;

  static double now() {
    timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
  }

 public:
  int moves = 0;

  explicit Balance(int size) : parts(size + 1) {
    for (int part = 0; part <= size; part++) parts[part] = {double(part) / size, 0};
  }

  // As a fraction of the mesh.
  double start(int part) const { return parts[part].start; }

  template <class F>
  void timed(int part, const F& work) {
    if (parts.size() == 2) return work();
    const double began = now();
    work();
    parts[part].seconds += now() - began;
  }

  // Between rounds. The cuts go half-way to where all parts would have taken equally long.
  void adjust() {
    const int size = parts.size() - 1;
    double total = 0;
    for (const Part& part : parts) total += part.seconds;
    if (total < PERIOD * size) return;
    std::vector<double> shifts(size);
    double before = 0, largest = 0;
    for (int cut = 1, part = 0; cut < size; cut++) {
      const double aim = total * cut / size;
      while (before + parts[part].seconds < aim) before += parts[part++].seconds;
      const double even = start(part) + (start(part + 1) - start(part)) * (aim - before) / parts[part].seconds;
      shifts[cut] = (even - start(cut)) / 2;
      largest = std::max(largest, std::abs(shifts[cut]) * size);
    }
    // A thread that was put off its core for a while must not lose its part.
    const double scale = largest < LEAST_MOVE ? 0 : std::min(1.0, 0.1 / largest);
    for (int part = 0; part < size; part++) parts[part].start += scale * shifts[part], parts[part].seconds = 0;
    moves += scale > 0;
  }
};

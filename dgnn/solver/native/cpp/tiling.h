// The order in which a mesh with tables is crossed: sparse tiling (Strout, Carter and Ferrante, 2004).
//
// A tile is a few consecutive blocks, which lie close together. The first phase takes the tiles in turn. A later one
// takes a block straight after the last tile that it waits for, while most of what it reads is still in a cache.
#pragma once
#include <memory>
#include <vector>

#include "balance.h"
#include "span.h"

class Tiling {
  struct Task {
    int phase;
    Span span;
  };
  int blocks = 0, tile_blocks = 1, depth = 1;
  const int32_t *first_neighbour = nullptr, *neighbours = nullptr, *share_of = nullptr;
  using Plan = std::vector<std::vector<Task>>;  // by part and round
  int64_t digest = 0;                           // of the tables
  mutable std::shared_ptr<const Plan> plan;
  mutable int planned_moves = -1;

  static void add(std::vector<Task>& list, int phase, int block) {
    if (!list.empty() && list.back().phase == phase && list.back().span.end == block) list.back().span.end++;
    else list.push_back({phase, {0, block, block + 1, phase == 0}});
  }

  // By phase and block, the last tile that it waits for. It is SEAM where it waits for another part too.
  std::vector<int> last_tiles(const std::vector<int>& owner, const int SEAM) const {
    std::vector<int> last(depth * blocks);
    for (int block = 0; block < blocks; block++) last[block] = block / tile_blocks;
    for (int at = blocks; at < depth * blocks; at++) {
      const int block = at % blocks, *const before = &last[at - block - blocks];
      last[at] = before[block];
      for (int i = first_neighbour[block]; i < first_neighbour[block + 1]; i++)
        last[at] = std::max(last[at], owner[neighbours[i]] == owner[block] ? before[neighbours[i]] : SEAM);
    }
    return last;
  }

  std::shared_ptr<const Plan> planned(int parts, const Balance& balance) const {
    std::vector<int> owner(blocks);
    for (int block = 0, part = 0; block < blocks; owner[block++] = part) {
      while (part > 0 && share_of[block] < WHOLE * balance.start(part)) part--;
      while (share_of[block] >= WHOLE * balance.start(part + 1)) part++;
    }
    // A counting sort by the last tile, which keeps the phases in their order.
    const int SEAM = (blocks - 1) / tile_blocks + 1;
    const std::vector<int> last = last_tiles(owner, SEAM);
    std::vector<int> place(SEAM + 2), order(last.size());
    for (const int tile : last) place[tile + 1]++;
    for (int tile = 0; tile < SEAM; tile++) place[tile + 1] += place[tile];
    for (size_t at = 0; at < last.size(); at++) order[place[last[at]]++] = at;

    Plan tasks(parts * depth);
    for (const int at : order) {
      const int phase = at / blocks, block = at % blocks;
      add(tasks[owner[block] * depth + (last[at] == SEAM ? phase : 0)], phase, block);
    }
    for (std::vector<Task>& list : tasks) {
      int next[2] = {-1, -1};  // fluxes and updates take turns
      for (auto task = list.rbegin(); task != list.rend(); task++)
        task->span.next = next[task->phase % 2], next[task->phase % 2] = task->span.begin;
    }
    return std::make_shared<const Plan>(std::move(tasks));
  }

 public:
  static constexpr double WHOLE = 1 << 30;  // the unit of `share_of`, as in tiling.py
  int rows = 1;                             // stretches of blocks, for work in any order
  bool spills = false;                      // whether the mesh is so far beyond the cache that tiles and prefetching pay

  Tiling() = default;
  Tiling(int blocks, int64_t block_bytes, const int32_t* first_neighbour, const int32_t* neighbours, const int32_t* share_of,
         const int32_t* digest_halves)
      : blocks(blocks), first_neighbour(first_neighbour), neighbours(neighbours), share_of(share_of) {
    __builtin_memcpy(&digest, digest_halves, sizeof digest);
    rows = std::min(blocks, 256);
    spills = block_bytes * blocks > 2 * cache_bytes();
    tile_blocks = spills ? std::max<int64_t>(1, cache_bytes() / 8 / block_bytes) : blocks;
    depth = spills ? 4 : 1;  // two stages
  }

  Span whole(int row) const { return {row, int(int64_t(blocks) * row / rows), int(int64_t(blocks) * (row + 1) / rows), false}; }

  // What follows is for Team::sweep.

  void share_out(int parts, const Balance& balance) const {
    if (planned_moves == balance.moves && int(plan->size()) == parts * depth) return;
    planned_moves = balance.moves;
    if (balance.moves) return void(plan = planned(parts, balance));
    // Every call begins with even shares. A call of one stage would spend a tenth of its time on planning them.
    static thread_local std::shared_ptr<const Plan> even;
    static thread_local int64_t even_digest;
    if (!even || even_digest != digest || int(even->size()) != parts * depth) even = planned(parts, balance);
    plan = even, even_digest = digest;
  }

  // An odd phase goes alone, so that each stage's update follows its own fluxes.
  int phases_together(bool has_odd_phase) const { return has_odd_phase ? 1 : depth; }

  int rounds(int phases) const { return int(plan->size()) > depth ? phases : 1; }

  template <class F>
  void cross(int part, int round, int phases, const F& work) const {
    for (const Task& task : (*plan)[part * depth + round])
      if (task.phase < phases) work(task.phase, task.span);
  }
};

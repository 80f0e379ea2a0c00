// As corrected.h, with the guard of guard.py: each step keeps the largest share of the forcing that passes its tests.
#include "network.h"

// Sums over a block's nodes, in each lane.
struct Tally {
  Vec plain_energy, energy, failures;
};

struct Guard {
  const Layout& mesh;
  const Real margin;
  Tally* const tallies = scratch<Tally, Slot::tallies>(mesh.blocks);

  // trial = plain + share forcing, and what the tests need to know of it.
  __attribute__((noinline)) void attempt(Span span, const State* plain, const State* forcing, Real share,
                                         State* trial) const {
    const Vec knobs[2] = {splat(share), splat(margin)};
    mesh.each_block(span, [&](const Place& here) LAMBDA {
      Tally sum = {};
      UNROLLED_FOR (int n = 0; n < NODES; n++) {
        Vec result[VARIABLES + 3];
        guard_terms(mesh.constants, plain[here.block].at[n], forcing[here.block].at[n], knobs, result);
        UNROLLED_FOR (int v = 0; v < VARIABLES; v++) trial[here.block].at[n][v] = result[v];
        sum.plain_energy += mean_weight(n) * result[VARIABLES];
        sum.energy += mean_weight(n) * result[VARIABLES + 1];
        sum.failures += result[VARIABLES + 2];
      }
      tallies[here.block] = sum;
    });
  }

  // In a fixed order, so that the threads change no bit. Spare lanes do not count.
  struct Totals {
    double plain_energy = 0, energy = 0, failures = 0;
  };
  Totals totals() const {
    Totals sum;
    const int length = mesh.counts[DIM - 1];
    for (int position = 0; position < length; position++) {
      Tally column = {};
      for (int64_t block = position; block < mesh.blocks; block += length) {
        column.plain_energy += tallies[block].plain_energy;
        column.energy += tallies[block].energy;
        column.failures += tallies[block].failures;
      }
      for (int l = 0; l < LANES && l * length + position < mesh.columns; l++)
        sum.plain_energy += column.plain_energy[l], sum.energy += column.energy[l], sum.failures += column.failures[l];
    }
    return sum;
  }
};

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    const Stepper stepper{mesh};
    const Network network{mesh, Weights(call)};
    const double energy_rate = *call.input<double>(In::energy_rate);
    const Guard guard{mesh, Real(*call.input<double>(In::margin))};
    State *q = scratch<State, Slot::state>(mesh.blocks), *trial = scratch<State, Slot::trial>(mesh.blocks);
    State* const forcing = scratch<State, Slot::forcing>(mesh.blocks);
    int64_t& limited = *call.output<int64_t>(Out::limited) = 0;

    Team team(call, mesh.threads);
    const auto each_row = [&](auto work) { team.for_each(mesh.grid.rows, [&](int row) { work(mesh.grid.whole(row)); }); };
    each_row([&](Span span) {
      mesh.pack(span, call.input<Real>(In::state), q);
      stepper.clear(span);
      guard.attempt(span, q, q, 0, trial);
    });
    double before = guard.totals().energy;
    for (int64_t step = 0; step < mesh.steps; step++) {
      if (step % HOLD == 0) network.run(team, q, mesh.dt, forcing);
      team.sweep(2 * STAGES, mesh.grid, [&](int64_t phase, Span span) {
        const int64_t stage = step * STAGES + phase / 2;
        phase % 2 ? stepper.update(stage, span, q, q) : stepper.fluxes(stage, span, q);
        if (phase == 2 * STAGES - 1) guard.attempt(span, q, forcing, SHARES[0], trial);
      });
      Guard::Totals found = guard.totals();
      const double ceiling = std::max(found.plain_energy, before * (1 + energy_rate * mesh.dt));
      int tried = 0;
      while (SHARES[tried] > 0 && !(found.energy <= ceiling && found.failures == 0)) {
        tried++;
        each_row([&](Span span) { guard.attempt(span, q, forcing, SHARES[tried], trial); });
        found = guard.totals();
      }
      limited += tried > 0;
      before = found.energy;
      std::swap(q, trial);
    }
    each_row([&](Span span) { mesh.unpack(span, q, call.output<Real>(Out::state)); });
    mesh.pad(call.output<Real>(Out::state), call.input<Real>(In::state));
  });
}

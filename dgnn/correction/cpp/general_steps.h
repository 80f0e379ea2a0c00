// Many corrected steps in one call: the network, and then HOLD steps with its forcing in every stage.
#include "general.h"
#ifdef DGNN_LOCAL_INTERVALS
#include "general_local.h"
#endif

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    Stepper stepper{mesh};
    stepper.forcing_span = HOLD;
    const General general(mesh, call);
    State* const q = scratch<State, Slot::state>(mesh.blocks);

    Team team(call, mesh.threads);
    team.for_each(mesh.grid.rows, [&](int row) {
      mesh.pack(mesh.grid.whole(row), call.input<Real>(In::state), q);
      stepper.clear(mesh.grid.whole(row));
    });
    const auto take_steps = [&](int64_t first, int count) {
      team.sweep(2 * STAGES * count, mesh.grid, [&](int64_t phase, Span span) {
        const int64_t stage = first * STAGES + phase / 2;
        phase % 2 ? stepper.update(stage, span, q, q) : stepper.fluxes(stage, span, q);
      });
    };
    for (int64_t step = 0; step < mesh.steps; step += HOLD) {
#ifdef DGNN_LOCAL_INTERVALS
      const LocalIntervals local{general};
      for (int part = 0, shortest = local.choose(team, q); part < PARTS; part += shortest) {
        local.run(team, q, part, stepper.inside);
        take_steps(step + part * (HOLD / PARTS), shortest * (HOLD / PARTS));
      }
#else
      general.run(team, q, stepper.inside, true);
      take_steps(step, HOLD);
#endif
    }
    team.for_each(mesh.grid.rows, [&](int row) { mesh.unpack(mesh.grid.whole(row), q, call.output<Real>(Out::state)); });
    mesh.pad(call.output<Real>(Out::state), call.input<Real>(In::state));
  });
}

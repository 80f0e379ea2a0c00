// Many corrected steps in one call: the network, and then HOLD steps with its forcing in every stage.
#include "general.h"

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
    for (int64_t step = 0; step < mesh.steps; step += HOLD) {
      general.run(team, q, stepper.inside, true);
      team.sweep(2 * STAGES * HOLD, mesh.grid, [&](int64_t phase, Span span) {
        const int64_t stage = step * STAGES + phase / 2;
        phase % 2 ? stepper.update(stage, span, q, q) : stepper.fluxes(stage, span, q);
      });
    }
    team.for_each(mesh.grid.rows, [&](int row) { mesh.unpack(mesh.grid.whole(row), q, call.output<Real>(Out::state)); });
    mesh.pad(call.output<Real>(Out::state), call.input<Real>(In::state));
  });
}

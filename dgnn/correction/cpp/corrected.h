// Many corrected steps in one call: the network, then HOLD solver steps that each add its forcing.
#include "network.h"

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    const Stepper stepper{mesh};
    const Network network{mesh, Weights(call)};
    State *const q = scratch<State, Slot::state>(mesh.blocks), *const forcing = scratch<State, Slot::forcing>(mesh.blocks);

    Team team(call, mesh.threads);
    team.for_each(mesh.grid.rows, [&](int row) { mesh.pack(mesh.grid.whole(row), call.input<Real>(In::state), q), stepper.clear(mesh.grid.whole(row)); });
    for (int64_t step = 0; step < mesh.steps; step += HOLD) {
      network.run(team, q, mesh.dt, forcing);
      team.sweep(2 * STAGES * HOLD, mesh.grid, [&](int64_t phase, Span span) {
        const int64_t stage = step * STAGES + phase / 2;
        phase % 2 ? stepper.update(stage, span, q, q, forcing) : stepper.fluxes(stage, span, q);
      });
    }
    team.for_each(mesh.grid.rows, [&](int row) { mesh.unpack(mesh.grid.whole(row), q, call.output<Real>(Out::state)); });
    mesh.pad(call.output<Real>(Out::state), call.input<Real>(In::state));
  });
}

// One call of the network.
#include "network.h"

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    State* const state = scratch<State, Slot::state>(mesh.blocks);
    Team team(call, mesh.threads);
    team.for_each(mesh.grid.rows, [&](int row) { mesh.pack(mesh.grid.whole(row), call.input<Real>(In::state), state); });
    Network{mesh, Weights(call)}.run(team, state, 1, state);
    team.for_each(mesh.grid.rows, [&](int row) { mesh.unpack(mesh.grid.whole(row), state, call.output<Real>(Out::forcing)); });
    mesh.pad(call.output<Real>(Out::forcing));
  });
}

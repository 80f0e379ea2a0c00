// One call of the general correction.
#include "general.h"

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    State* const q = scratch<State, Slot::state>(mesh.blocks);
    State* const forcing = scratch<State, Slot::forcing>(TERMS * mesh.blocks);
    Real *const result = call.output<Real>(Out::forcing), *const forces = call.output<Real>(Out::walls);
    Nodal<DIM>* const walls = forces ? scratch<Nodal<DIM>, Slot::walls>(mesh.blocks) : nullptr;
    Team team(call, mesh.threads);
    team.for_each(mesh.grid.rows, [&](int row) { mesh.pack(mesh.grid.whole(row), call.input<Real>(In::state), q); });
    General(mesh, call).run(team, q, forcing, false, walls);
    team.for_each(mesh.grid.rows, [&](int row) {
      if (forces) mesh.unpack(mesh.grid.whole(row), walls, forces);
      for (int term = 0; result && term < TERMS; term++)
        mesh.unpack(mesh.grid.whole(row), forcing + term * mesh.blocks, result + term_offset(mesh, term));
    });
    if (forces) mesh.pad(forces, nullptr, DIM);
    if (result) mesh.pad(result, nullptr, TERMS * VARIABLES);
  });
}

// One stage at a time, on arrays that stay in the kernel's layout, so that JAX can exchange halos in between.
#include "step.h"

enum Task { PACK, ADVANCE, UNPACK, CLEAR };

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    const int64_t task = call.input<int64_t>(FURTHER)[0], stage = call.input<int64_t>(FURTHER)[1];
    Team team(call, mesh.threads);
    if (task == UNPACK)
      return team.for_each(mesh.grid.rows, [&](int row) {
        mesh.unpack(mesh.grid.whole(row), call.input<State>(STATE), call.output<Real>(0));
      });
    // ADVANCE and CLEAR act in place.
    State* const q = call.output<State>(0);
    if (task == PACK) {
      prefer_large_pages(q, mesh.blocks * sizeof(State));
      return team.for_each(mesh.grid.rows, [&](int row) { mesh.pack(mesh.grid.whole(row), call.input<Real>(STATE), q); });
    }
    // A forcing is kept behind the registers.
    const Stepper stepper{mesh, call.output<State>(1), call.output<State>(1) + REGISTERS * mesh.blocks};
    if (task == CLEAR) {
      prefer_large_pages(stepper.k, REGISTERS * mesh.blocks * sizeof(State));
      return team.for_each(mesh.grid.rows, [&](int row) {
        stepper.clear(mesh.grid.whole(row));
        if (FORCED) stepper.set_forcing(mesh.grid.whole(row), call.input<Real>(FURTHER + 1));
      });
    }
    team.sweep(2, mesh.grid, [&](int64_t phase, Span span) {
      phase ? stepper.update(stage, span, q, q) : stepper.fluxes(stage, span, q);
    });
  });
}

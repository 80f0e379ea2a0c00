// The transpose of forward.h, run backwards over the taped stages.
#include "reverser.h"

// In::state is the cotangent of the last state. Each result is the cotangent of forward.h's argument of that name.
// That of the geometry is in the kernel's layout, spare lanes and all.
EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) Layout mesh(call);
    mesh.geometry_bar = call.output<Vec>(Out::geometry);
    if (BY_GEOMETRY) std::fill_n((Real*)mesh.geometry_bar, call.buffer(In::geometry).dims[0], 0);
    const Reverser reverser{mesh, call.input<State>(In::tape)};
    const int64_t stages = STAGES * mesh.steps;

    Team team(call, mesh.threads);
    team.for_each(mesh.grid.rows, [&](int row) {
      const Span span = mesh.grid.whole(row);
      mesh.pack(span, call.input<Real>(In::state), reverser.q_bar);
      if constexpr (ADDED_VISCOSITY) mesh.pack(span, call.input<Real>(In::viscosity), mesh.viscosity);
      if (reverser.last) mesh.pack(span, call.input<Real>(In::last), reverser.last);
      reverser.update(stages - 1, span, true);
      mesh.each_block(span, [&](const Place& here) LAMBDA {
        for (int term = 0; term < TERMS; term++) reverser.forcing_bar[term * mesh.blocks + here.block] = {};
        if (ADDED_VISCOSITY) reverser.viscosity_bar[here.block] = {};
      });
    });
    team.sweep(2 * stages, mesh.grid, [&](int64_t phase, Span span) {
      const int64_t stage = stages - 1 - phase / 2;
      phase % 2 ? reverser.update(stage - 1, span, false) : reverser.fluxes(stage, span);
    });
    team.for_each(mesh.grid.rows, [&](int row) { reverser.unpack(mesh.grid.whole(row), call); });
    reverser.sums.write(call.output<double>(Out::parameters));
    mesh.pad(call.output<Real>(Out::state), call.input<Real>(In::state));
    mesh.pad(call.output<Real>(Out::forcing), nullptr, TERMS * VARIABLES);
    if (ADDED_VISCOSITY) mesh.pad(call.output<Real>(Out::viscosity), nullptr, 1);
  });
}

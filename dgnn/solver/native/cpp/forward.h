// Many steps in one call. Given a second output, it keeps each stage's state there for the adjoint.
#include "step.h"

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    const Stepper stepper{mesh};
    const int64_t stages = STAGES * mesh.steps;
    State *const last = scratch<State, 0>(mesh.blocks), *const tape = call.output<State>(1);
    const auto state = [&](int64_t stage) { return tape && stage < stages ? tape + stage * mesh.blocks : last; };

    Team team(call, mesh.threads);
    team.for_each(mesh.grid.rows, [&](int row) { mesh.pack(row, call.input<Real>(STATE), state(0)), stepper.clear(row); });
    team.sweep(2 * stages, mesh.grid, [&](int64_t phase, Span span) {
      const int64_t stage = phase / 2;
      phase % 2 ? stepper.update(stage, span, state(stage), state(stage + 1))
                : stepper.fluxes(stage, span, state(stage));
    });
    team.for_each(mesh.grid.rows, [&](int row) { mesh.unpack(row, last, call.output<Real>(0)); });
  });
}

// Many steps in one call. Given a tape, it keeps each stage's state there for the adjoint.
// Behind those come the stages' results before the limiter, if there is one.
#include "step.h"

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) const Layout mesh(call);
    const Stepper stepper{mesh};
    const int64_t stages = STAGES * mesh.steps;
    State *const last = scratch<State, Slot::state>(mesh.blocks), *const tape = call.output<State>(Out::tape);
    const auto state = [&](int64_t stage) { return tape && stage < stages ? tape + stage * mesh.blocks : last; };
    const auto unlimited = [&](int64_t stage) { return tape && LIMITS ? tape + (stages + stage) * mesh.blocks : nullptr; };

    const Real* const start = call.input<Real>(In::state);
    Real* const end = call.output<Real>(Out::state);
    prefer_large_pages(end, mesh.room * NODES * VARIABLES * sizeof(Real));
    mesh.pad(end, start);

    // The changes of layout ride on the wavefront, so that a short call crosses the memory only once.
    Team(call, mesh.threads).sweep(1 + 2 * stages, mesh.grid, [&](int64_t phase, Span span) {
      const int64_t stage = (phase - 1) / 2;
      if (phase == 0) {
        mesh.pack(span, start, state(0));
        stepper.clear(span);
        if (FORCED) stepper.set_forcing(span, call.input<Real>(In::forcing));
        if constexpr (ADDED_VISCOSITY) mesh.pack(span, call.input<Real>(In::viscosity), mesh.viscosity);
      } else if (phase % 2)
        stepper.fluxes(stage, span, state(stage));
      else
        stepper.update(stage, span, state(stage), state(stage + 1), nullptr, unlimited(stage));
      if (phase == 2 * stages) mesh.unpack(span, last, end);
    });
  });
}

// One stage at a time, on arrays that stay in the kernel's layout, so that JAX can exchange halos in between.
#include "step.h"

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) Layout mesh(call);
    Team team(call, mesh.threads);
    const auto each_row = [&](auto work) { team.for_each(mesh.grid.rows, [&](int row) { work(mesh.grid.whole(row)); }); };
    State *const q = call.output<State>(Out::state), *const registers = call.output<State>(Out::registers);

    switch (Task(*call.input<int64_t>(In::task))) {
      case Task::pack:
        prefer_large_pages(q, mesh.blocks * sizeof(State));
        return each_row([&](Span span) { mesh.pack(span, call.input<Real>(In::state), q); });
      case Task::prepare: {  // the state stays in place
        const Stepper stepper{mesh, registers, call.output<State>(Out::forcing)};
        prefer_large_pages(registers, REGISTERS * mesh.blocks * sizeof(State));
        return each_row([&](Span span) {
          stepper.clear(span);
          if (FORCED) stepper.set_forcing(span, call.input<Real>(In::forcing));
          if constexpr (ADDED_VISCOSITY)
            mesh.pack(span, call.input<Real>(In::viscosity), call.output<Nodal<1>>(Out::viscosity));
        });
      }
      case Task::advance: {  // in place, and it only reads the forcing and the viscosity that `prepare` packed
        Stepper stepper{mesh, registers, const_cast<State*>(call.input<State>(In::forcing))};
        if (TERMS > 1) stepper.forcing_span = *call.input<int64_t>(In::span);
        mesh.viscosity = const_cast<Nodal<1>*>(call.input<Nodal<1>>(In::viscosity));
        const int64_t stage = *call.input<int64_t>(In::stage);
        State* const unlimited = call.output<State>(Out::unlimited);
        return team.sweep(2, mesh.grid, [&](int64_t phase, Span span) {
          phase ? stepper.update(stage, span, q, q, nullptr, unlimited) : stepper.fluxes(stage, span, q);
        });
      }
      case Task::unpack:
        prefer_large_pages(q, mesh.room * NODES * VARIABLES * sizeof(Real));
        return each_row([&](Span span) { mesh.unpack(span, call.input<State>(In::state), call.output<Real>(Out::state)); });
    }
  });
}

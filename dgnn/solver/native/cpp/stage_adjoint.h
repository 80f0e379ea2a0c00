// The transpose of stage.h: one stage at a time, so that JAX can send the halos' cotangents home in between.
#include "reverser.h"

// The cotangents that are sums stay in place from call to call, in the kernel's layout.
EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    alignas(64) Layout mesh(call);
    mesh.viscosity = const_cast<Nodal<1>*>(call.input<Nodal<1>>(In::viscosity));
    mesh.geometry_bar = call.output<Vec>(Out::geometry_bar);
    const Reverser reverser{mesh,
                            call.input<State>(In::tape),
                            call.buffer(In::state_bar).dims[0] / (NODES * VARIABLES * LANES),
                            call.output<State>(Out::state_bar),
                            call.output<State>(Out::registers),
                            call.output<State>(Out::forcing_bar),
                            call.output<Nodal<1>>(Out::viscosity_bar),
                            const_cast<State*>(call.input<State>(In::last))};
    Team team(call, std::min<int64_t>(mesh.threads, mesh.blocks * NODES / 2048));
    if (Task(*call.input<int64_t>(In::task)) == Task::unpack)
      return team.for_each(mesh.grid.rows, [&](int row) { reverser.unpack(mesh.grid.whole(row), call); });

    const int64_t stage = *call.input<int64_t>(In::stage);
    team.sweep(3, mesh.grid, [&](int64_t phase, Span span) {
      if (phase == 0) reverser.update(stage, span, true);
      if (phase == 0 && PAIRED)  // a block that rests sends nothing
        mesh.each_block(span, [&](const Place& here) LAMBDA { reverser.mail[here.block] = {}; });
      if (phase == 1) reverser.fluxes(stage, span);
      if (phase == 2) reverser.collect(stage, span);
    });
    reverser.sums.write(call.output<double>(Out::parameters));
  });
}

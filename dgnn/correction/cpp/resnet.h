// The ResNet of dgnn/correction/networks.py, from a state to its forcing, and with ADJOINT its transpose.
//
// Here the lanes hold features. All widths are padded to whole vectors, and a matrix's last row is its bias.
#include <cstring>

#include "multiply.h"
#include "team.h"

constexpr int BATCH = 64, IN = INPUTS / LANES, WIDE = WIDTH / LANES, HIDDEN = BLOCKS * LAYERS;

template <int ROWS, int VECTORS>
struct Matrix {
  Floats at[ROWS][VECTORS];
  float* row(int r) { return (float*)at[r]; }

  // Its entries, in the forms that `multiply` takes.
  INLINE auto scalars() const {
    return [this](int r, int k) LAMBDA { return ((const float*)at)[r * VECTORS * LANES + k]; };
  }
  INLINE auto vectors() const {
    return [this](int r, int c) LAMBDA { return at[r][c]; };
  }
  template <class Finish>
  INLINE auto store(Finish finish) {
    return [this, finish](int r, int c, Floats sum) LAMBDA { at[r][c] = finish(sum, r, c); };
  }
};
using Values = Matrix<BATCH, WIDE>;
struct Layers {
  Matrix<INPUTS + 1, WIDE> first;
  Matrix<WIDTH + 1, WIDE> rest[HIDDEN + 1];
};
struct Transposes {
  Matrix<WIDTH, IN> first;
  Matrix<WIDTH, WIDE> rest[HIDDEN + 1];
};

constexpr auto from_zero = [](int, int) LAMBDA { return Floats{}; };
constexpr auto as_is = [](Floats x, int, int) LAMBDA { return x; };
constexpr auto relu = [](Floats x, int, int) LAMBDA { return x < 0 ? Floats{} : x; };

template <int K, class Finish>
__attribute__((noinline)) void dense(const Matrix<BATCH, K>& in, const Matrix<K * LANES + 1, WIDE>& layer, Values& out, Finish finish) {
  const auto bias = [&layer](int, int c) LAMBDA { return layer.at[K * LANES][c]; };
  multiply<BATCH, K * LANES, WIDE>(in.scalars(), layer.vectors(), bias, out.store(finish));
}

template <int K, class Finish>
__attribute__((noinline)) void pull_back(const Values& out_bar, const Matrix<WIDTH, K>& transpose, Matrix<BATCH, K>& in_bar, Finish finish) {
  multiply<BATCH, WIDTH, K>(out_bar.scalars(), transpose.vectors(), from_zero, in_bar.store(finish));
}

template <int K>
__attribute__((noinline)) void add_gradient(const Matrix<BATCH, K>& in, const Values& out_bar, Matrix<K * LANES + 1, WIDE>& sum) {
  const auto transposed = [&in](int m, int e) LAMBDA { return in.scalars()(e, m); };
  multiply<K * LANES, BATCH, WIDE>(transposed, out_bar.vectors(), sum.vectors(), sum.store(as_is));
  Floats total[WIDE] = {};
  for (int e = 0; e < BATCH; e++)
    UNROLLED_FOR (int c = 0; c < WIDE; c++) total[c] += out_bar.at[e][c];
  for (int c = 0; c < WIDE; c++) sum.at[K * LANES][c] += total[c];
}

INLINE auto plus(const Values& other) {
  return [&other](Floats x, int e, int c) LAMBDA { return x + other.at[e][c]; };
}

// Keeps the compiler from gather instructions, which Intel's microcode makes several times slower than loads.
INLINE int32_t opaque(int32_t index) {
  asm("" : "+r"(index));
  return index;
}

struct Pass {
  Matrix<BATCH, IN> rows;
  Values seen[HIDDEN + 1], result, trunk, spare;  // seen[l] is the input of layer rest[l]
  Layers own_sum;

  void hidden(const Layers& layers) {
    dense(rows, layers.first, seen[0], as_is);
    for (int l = 0; l < HIDDEN; l++)
      if (l % LAYERS == LAYERS - 1)
        dense(seen[l], layers.rest[l], seen[l + 1], plus(seen[l + 1 - LAYERS]));
      else
        dense(seen[l], layers.rest[l], seen[l + 1], relu);
  }

  // From the cotangent in `result` to that of the rows.
  void backward(const Transposes& back, Layers& sum, Matrix<BATCH, IN>& rows_bar) {
    add_gradient(seen[HIDDEN], result, sum.rest[HIDDEN]);
    pull_back(result, back.rest[HIDDEN], trunk, as_is);
    Values* branch = &trunk;
    for (int l = HIDDEN - 1; l >= 0; l--) {
      add_gradient(seen[l], *branch, sum.rest[l]);
      Values &next = branch == &result ? spare : result, &input = seen[l];
      if (l % LAYERS) {
        const auto where_active = [&input](Floats x, int e, int c) LAMBDA { return input.at[e][c] > 0 ? x : Floats{}; };
        pull_back(*branch, back.rest[l], next, where_active), branch = &next;
      } else if (branch != &trunk)
        pull_back(*branch, back.rest[l], trunk, plus(trunk)), branch = &trunk;
      else
        pull_back(trunk, back.rest[l], next, plus(trunk)), trunk = next;
    }
    add_gradient(rows, trunk, sum.first);
    pull_back(trunk, back.first, rows_bar, as_is);
  }
};

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    const int64_t count = *call.input<int64_t>(In::elements), threads = *call.input<int64_t>(In::threads),
                  batches = (count + BATCH - 1) / BATCH;
    const State *const q = call.input<State>(In::state), *const centre = call.input<State>(In::centre);
    const int32_t* const taps = call.input<int32_t>(In::taps);  // (element, feature): a place in q
    const Layers& layers = *call.input<Layers>(In::layers);
    State* const out = call.output<State>(ADJOINT ? Out::state : Out::forcing);
    Team team(call, std::min(threads ? threads : batches, batches / 2));
    Pass* const passes = scratch<Pass, Slot::passes>(team.size);
    auto* const rows_bar = scratch<Matrix<BATCH, IN>, Slot::rows_bar>(ADJOINT ? batches : 0);
    team.run([&](int part) {
      Pass& pass = passes[part];
      Layers& sum = ADJOINT && part == 0 ? *call.output<Layers>(Out::layers) : pass.own_sum;
      if (ADJOINT) std::memset(&sum, 0, sizeof sum);
      for (int64_t batch = batches * part / team.size; batch < batches * (part + 1) / team.size; batch++) {
        const int64_t first = batch * BATCH, size = std::min<int64_t>(BATCH, count - first);
        const auto each_output = [&](auto f) {
          for (int v = 0; v < VARIABLES; v++)
            for (int e = 0; e < size; e++)
              UNROLLED_FOR (int n = 0; n < NODES; n++)
                f(pass.result.row(e)[v * NODES + n], (v * count + first + e) * NODES + n);
        };
        if (size < BATCH || FEATURES < INPUTS) pass.rows = {};
        for (int e = 0; e < size; e++)
          _Pragma("GCC unroll 4") for (int k = 0; k < FEATURES; k++) pass.rows.row(e)[k] =
              q[opaque(taps[(first + e) * FEATURES + k])] - centre[k];
        pass.hidden(layers);
        if constexpr (ADJOINT) {
          const State* const cotangent = call.input<State>(In::cotangent);
          pass.result = {};
          each_output([&](float& value, int64_t at) LAMBDA { value = cotangent[at]; });
          pass.backward(*call.input<Transposes>(In::transposes), sum, rows_bar[batch]);
        } else {
          dense(pass.seen[HIDDEN], layers.rest[HIDDEN], pass.result, as_is);
          each_output([&](float value, int64_t at) LAMBDA { out[at] = value; });
        }
      }
    });
    if constexpr (ADJOINT) {
      // Stencils overlap, so one thread adds them up.
      std::fill_n(out, VARIABLES * count * NODES, 0);
      for (int64_t e = 0; e < count; e++)
        _Pragma("GCC unroll 4") for (int k = 0; k < FEATURES; k++) out[opaque(taps[e * FEATURES + k])] +=
            rows_bar[e / BATCH].row(e % BATCH)[k];
      for (int part = 1; part < team.size; part++)
        for (size_t i = 0; i < sizeof(Layers) / sizeof(Floats); i++)
          call.output<Floats>(Out::layers)[i] += ((const Floats*)&passes[part].own_sum)[i];
    }
  });
}

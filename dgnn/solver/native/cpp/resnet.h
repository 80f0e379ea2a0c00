// The ResNet of dgnn/correction/networks.py on a batch of rows, and with ADJOINT its transpose.
//
// Here the lanes hold features. All widths are padded to whole tiles, and a matrix's last row is its bias.
#include "tiles.h"

constexpr int BATCH = 64, IN = INPUTS / TILE, WIDE = WIDTH / TILE, HIDDEN = BLOCKS * LAYERS;

template <int ROWS, int COLUMNS>
struct Matrix {
  Row at[ROWS][COLUMNS];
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

template <int COLUMNS, class F>
INLINE void each_vector(F f) {
  for (int e = 0; e < BATCH; e++)
    for (int i = 0; i < 2 * COLUMNS; i++) f(e, i / 2, i % 2);
}

template <bool ADD, int K, int ROWS, int COLUMNS>
__attribute__((noinline)) void product(const Matrix<BATCH, K>& in, const Matrix<ROWS, COLUMNS>& weights,
                                       Matrix<BATCH, COLUMNS>& out) {
  for (int c = 0; c < COLUMNS; c++)
    multiply<BATCH, K * TILE, ADD>((const float*)&in, {K * TILE, 1, COLUMNS, COLUMNS}, weights.at[0] + c,
                                   out.at[0] + c);
}

// out = in W + bias + skip
template <int K>
void dense(const Matrix<BATCH, K>& in, const Matrix<K * TILE + 1, WIDE>& layer, Values& out,
           const Values* skip = nullptr) {
  each_vector<WIDE>([&](int e, int c, int h) LAMBDA {
    out.at[e][c].half[h] = layer.at[K * TILE][c].half[h] + (skip ? skip->at[e][c].half[h] : Floats{});
  });
  product<true>(in, layer, out);
}

template <int K>
__attribute__((noinline)) void add_gradient(const Matrix<BATCH, K>& in, const Values& out_bar,
                                            Matrix<K * TILE + 1, WIDE>& sum) {
  for (int c = 0; c < WIDE; c++)
    multiply<K * TILE, BATCH, true>((const float*)&in, {1, K * TILE, WIDE, WIDE}, out_bar.at[0] + c, sum.at[0] + c);
  for (int i = 0; i < 2 * WIDE; i++) {
    Floats total[2] = {};
    for (int e = 0; e < BATCH; e += 2)
      total[0] += out_bar.at[e][i / 2].half[i % 2], total[1] += out_bar.at[e + 1][i / 2].half[i % 2];
    sum.at[K * TILE][i / 2].half[i % 2] += total[0] + total[1];
  }
}

struct Pass {
  Matrix<BATCH, IN> rows;
  Values seen[HIDDEN + 1], result, bar[2];  // seen[l] is the input of layer rest[l]
  Layers sum;

  void hidden(const Layers& layers) {
    dense(rows, layers.first, seen[0]);
    for (int l = 0; l < HIDDEN; l++) {
      const bool closes_block = l % LAYERS == LAYERS - 1;
      dense(seen[l], layers.rest[l], seen[l + 1], closes_block ? &seen[l + 1 - LAYERS] : nullptr);
      if (!closes_block)
        each_vector<WIDE>([&](int e, int c, int h) LAMBDA {
          Floats& value = seen[l + 1].at[e][c].half[h];
          value = value < 0 ? Floats{} : value;
        });
    }
  }

  // From the cotangent in `result` to that of `rows`, which it replaces.
  void backward(const Transposes& back) {
    add_gradient(seen[HIDDEN], result, sum.rest[HIDDEN]);
    Values& trunk = bar[0];
    product<false>(result, back.rest[HIDDEN], trunk);
    Values* branch = &trunk;
    for (int l = HIDDEN - 1; l >= 0; l--) {
      add_gradient(seen[l], *branch, sum.rest[l]);
      Values& next = branch == &result ? bar[1] : result;
      product<false>(*branch, back.rest[l], next);
      const bool opens_block = l % LAYERS == 0;
      each_vector<WIDE>([&](int e, int c, int h) LAMBDA {
        Floats& value = next.at[e][c].half[h];
        if (opens_block)
          trunk.at[e][c].half[h] += value;
        else
          value = seen[l].at[e][c].half[h] > 0 ? value : Floats{};
      });
      branch = opens_block ? &trunk : &next;
    }
    add_gradient(rows, trunk, sum.first);
    product<false>(trunk, back.first, rows);
  }
};

EXPORT XLA_FFI_Error* dgnn_handler(XLA_FFI_CallFrame* frame) {
  return handle(frame, [](const Call& call) {
    const int64_t count = call.input<int64_t>(0)[0], threads = call.input<int64_t>(0)[1],
                  batches = (count + BATCH - 1) / BATCH;
    const Layers& layers = *call.input<Layers>(2);
    Team team(call, std::min(threads ? threads : batches, batches / 2));
    Pass* const passes = scratch<Pass, 0>(team.size);
    team.run([&](int part) {
      Pass& pass = passes[part];
      if (ADJOINT) std::memset(&pass.sum, 0, sizeof(Layers));
      for (int64_t batch = batches * part / team.size; batch < batches * (part + 1) / team.size; batch++) {
        const int64_t first = batch * BATCH, size = std::min<int64_t>(BATCH, count - first);
        const auto load = [&](auto& to, int argument) {
          std::memcpy(&to, call.input<char>(argument) + first * sizeof to.at[0], size * sizeof to.at[0]);
          std::memset(to.at + size, 0, (BATCH - size) * sizeof to.at[0]);
        };
        const auto store = [&](const auto& from) {
          std::memcpy(call.output<char>(0) + first * sizeof from.at[0], &from, size * sizeof from.at[0]);
        };
        load(pass.rows, 1);
        pass.hidden(layers);
        if constexpr (ADJOINT)
          load(pass.result, 4), pass.backward(*call.input<Transposes>(3)), store(pass.rows);
        else
          dense(pass.seen[HIDDEN], layers.rest[HIDDEN], pass.result), store(pass.result);
      }
    });
    if constexpr (ADJOINT) {
      Floats* const sum = call.output<Floats>(1);
      std::memcpy(sum, &passes[0].sum, sizeof(Layers));
      for (int part = 1; part < team.size; part++)
        for (size_t i = 0; i < sizeof(Layers) / sizeof(Floats); i++) sum[i] += ((const Floats*)&passes[part].sum)[i];
    }
  });
}

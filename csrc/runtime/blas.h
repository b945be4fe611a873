// Dense algebra by SciPy's BLAS and LAPACK, whose addresses Python hands over. Each call runs on
// the calling thread alone (see torch_isample/_runtime/blas.py), and a Team splits the work.
#pragma once

#include <cstdint>
#include <cstring>
#include <map>
#include <string>
#include <type_traits>
#include <vector>

namespace isample::blas {

inline std::map<std::string, void*, std::less<>> routines;

// Fortran takes every argument by address. Integers are 64 bits wide, which a library with 32-bit
// ones reads rightly too, as all our platforms are little-endian.
template <class... Arguments>
void call(const char* name, Arguments... arguments) {
  const auto address = [](auto& argument) -> const void* {
    if constexpr (std::is_pointer_v<std::decay_t<decltype(argument)>>) {
      return argument;
    } else {
      return &argument;
    }
  };
  reinterpret_cast<void (*)(decltype(address(arguments))...)>(routines.at(name))(
      address(arguments)...);
}

// A matrix in row-major order, or the transpose of one.
template <class Value>
struct Operand {
  const Value* values;
  int64_t stride;
  char form = 'N';
  Operand transposed() const { return {values, stride, 'T'}; }
};

// out += a b, which has these rows and columns.
inline void gemm(int64_t rows, int64_t columns, int64_t depth, Operand<double> a, Operand<double> b,
                 double* out) {
  call("dgemm", b.form, a.form, columns, rows, depth, 1.0, b.values, b.stride, a.values, a.stride,
       1.0, out, columns);
}

// The lower triangle of out = a a^T.
template <class Value>
void syrk(int64_t side, int64_t depth, Operand<Value> a, Value* out) {
  call(sizeof(Value) == 4 ? "ssyrk" : "dsyrk", 'U', a.form == 'N' ? 'T' : 'N', side, depth,
       Value{1}, a.values, a.stride, Value{0}, out, side);
}

// Replaces v with its solution under an upper triangle.
inline void trsv(int64_t side, Operand<double> a, double* v) {
  call("dtrsv", 'L', a.form == 'N' ? 'T' : 'N', 'N', side, a.values, a.stride, v, int64_t{1});
}

// Cholesky's factor of a lower triangle, in the `order` (from 1) that takes the largest pivot
// first. It stops at a pivot below `least`, and returns how many it has taken.
inline int64_t pstrf(int64_t side, double* entries, int64_t stride, double least,
                     std::vector<int64_t>& order) {
  std::vector<double> work(2 * side);
  int64_t rank = 0, info = 0;
  order.assign(side, 0);
  call("dpstrf", 'U', side, entries, stride, order.data(), &rank, least, work.data(), &info);
  // Two 32-bit entries in one word exceed any side.
  if (side > 1 && order[0] > side) {
    std::vector<int32_t> narrow(side);
    memcpy(narrow.data(), order.data(), side * sizeof(int32_t));
    order.assign(narrow.begin(), narrow.end());
  }
  return rank;
}

// Solves by that factor for `count` vectors that follow each other.
inline void potrs(int64_t side, const double* factor, int64_t stride, double* vectors,
                  int64_t count) {
  call("dpotrs", 'U', side, count, factor, stride, vectors, side, int64_t{0});
}

}  // namespace isample::blas

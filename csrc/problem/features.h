// The offsets and scales of a matrix's features.
#pragma once

#include "problem/rows/matrix.h"
#include "runtime/team.h"

namespace isample {

// Writes two vectors of features: the sums of weight_i x_ij^2, and with `counts` of weight_i over
// the non-zero x_ij, or else of weight_i x_ij. `weights` may be null.
void feature_moments(const Matrix& matrix, const double* weights, bool counts, double* out,
                     Team& team);

// Most data needs neither centring nor scaling. These two tell from a few rows, which spares it a
// pass.
bool has_large_offset(const Matrix& matrix, const double* weights);
bool has_uneven_scales(const Matrix& matrix, const double* weights, const double* squared_norms);

}  // namespace isample

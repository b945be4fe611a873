// The tuning constants of an epoch over several outputs. Those between epochs are in
// torch_isample/_solvers/sdca/tuning.py. Work is in the units of row_cost.
#pragma once

namespace isample {

// A full epoch visits every row once, and a row whose importance is above the mean so much more
// often. A light one visits a row of mean importance this often, and every row the second number.
constexpr double kLightMeanVisits = 0.5;
constexpr double kLightLeastVisits = 0.03;
constexpr double kFullMeanVisits = 1;
// A light epoch skips the outputs of least curvature, up to this share of all the curvature.
constexpr double kSkippedCurvature = 0.03;
// It judges that from about this many duals.
constexpr double kDualsSampled = 1 << 14;
// An output on a row's own list costs this many that are stepped on together, for dense and for
// sparse rows.
constexpr double kCostOfListedDense = 4;
constexpr double kCostOfListedSparse = 1.5;

// Dense rows step in blocks of this many, or from this many outputs on twice as many. A block reads
// the weights once, but needs its rows' products with each other.
constexpr double kBlockRows = 8;
constexpr double kOutputsForLongBlocks = 32;
// Threads share a block if each gets this much work, beside which their two meetings are cheap.
constexpr double kWorkPerMeeting = 8e3;

}  // namespace isample

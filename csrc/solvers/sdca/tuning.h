// The tuning constants of adaptive SDCA within a round. Those between rounds are in
// torch_isample/_solvers/sdca/tuning.py. Work is in the units of row_cost.
#pragma once

namespace isample {

// The working set

// A resting row stays in it while its dual residual is within this many typical residuals of 0.
// Less loses rows that are about to move, and more steps on rows that never do.
constexpr double kWorkingSetMargin = 1.4;
// An epoch visits a row of mean importance this often, and no row less than once. A shard's order
// has no room for more.
constexpr double kMeanVisits = 1;
// If that makes an epoch less than this much longer, every row is visited once. The few repeats
// would be arbitrary, and they can keep a loss with kinks under pure l1 from settling.
constexpr double kLeastUnevenEpoch = 1.05;
// A subsampled epoch visits a row of mean importance this often. Shorter epochs cost more to draw
// than they save.
constexpr double kSubsampledMeanVisits = 0.48;
// And every row at least this often, since its curvature may be out of date.
constexpr double kSubsampledLeastVisits = 0.06;

// Several outputs

// Dense rows step in blocks of this many, or from this many outputs on twice as many. A block reads
// the weights once, but needs its rows' products with each other.
constexpr double kBlockRows = 8;
constexpr double kOutputsForLongBlocks = 32;
// Threads share a block if each gets this much work, beside which their two meetings are cheap.
constexpr double kWorkPerMeeting = 8e3;

// The end of a round

// An epoch costs this many steps, and its recentring this much work for each feature. Counting
// them ends a round whose working set is tiny.
constexpr double kStepsToStartEpoch = 4;
constexpr double kWorkToRecentreFeature = 0.2;
// The average of a round weighs epoch t by about t to this power, so it covers the last fifth of a
// round.
constexpr double kAveragePower = 4;
// It is kept while its vector is this short, plus this share of a pass: its time and memory then
// go unnoticed.
constexpr double kAverageFeatures = 2e5;
constexpr double kAverageShareOfPass = 1.0 / 32;

// Threads

// A round runs about this many epochs, so even short ones repay their threads.
constexpr double kEpochsToRepayThreads = 5;
// A thread works this much between merges, plus this much for each feature, so that the meeting
// and the merging are a small part of its time.
constexpr double kWorkPerMerge = 5e4;
constexpr double kWorkPerMergedFeature = 30;
// The overlap is measured only where a pass has room for this many merges, and an epoch then has
// at least half as many. Fewer would leave it stale.
constexpr double kMergesToMeasureOverlap = 16;
// The share of the measured overlap that outlives a merge: it follows about the last five.
constexpr double kOverlapMemory = 0.8;
// An epoch ends on this many plain averages, which calm the iterate before it is recentred.
constexpr double kCalmMerges = 2;
// Threads that seldom merge swap rows after this share of a pass. Otherwise they can work against
// each other for long.
constexpr double kPassesBetweenSwaps = 0.25;

// Ranks

// All ranks together work this much between exchanges, plus this much for each entry of the
// iterate. Two of them then spend about a tenth of their time on exchanges within a machine.
constexpr double kWorkPerExchange = 1e7;
constexpr double kWorkPerExchangedEntry = 50;
// But a pass has at least this many. Several outputs take as many for each rank.
constexpr double kLeastMerges = 2;
// A short iterate is merged this often in a pass, and the second number in an epoch, as long as a
// pass sends at most the third. With fewer, many ranks take several times the passes of one.
constexpr double kMergesOfShortIterate = 32;
constexpr double kLeastMergesOfShortIterate = 2;
constexpr double kEntriesSentInPass = 1e6;
// The duals are realigned after every so many epochs, at about half the cost of one. At a kink, a
// rank's lead also costs the objective, and in proportion rather than by its square.
constexpr double kEpochsToRealign = 10;
constexpr double kEpochsToRealignAtKinks = 3;

}  // namespace isample

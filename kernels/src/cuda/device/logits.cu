// Reducing a row of logits where it lies: likelihoods, statistics and a draw. A block takes a row.
#include "sample.cuh"

enum Direction : u32 { NO_DIVERGENCE, FORWARD, REVERSED };

struct Query {
    Draw draws[2];  // The draw, and the survey.
    u32 given;      // Or `NONE`.
    u32 first_top, top;
    Direction divergence;
    u32 earlier;  // `NONE` is the uniform distribution.
    float min_p;
};

struct Reading {
    u32 drawn;
    float drawn_logprob, given, entropy, divergence;
    float survey_drawn, survey_best[2], survey_entropy;
};

struct Scored {
    u32 token;
    float logprob;
};

// A row's probabilities, with those below `min_p` of the best first replaced by the uniform one.
// In f64, because exit thresholds on a divergence go down to 1e-5.
struct Flattened {
    const float* logits;
    float highest;
    double min_p, floor, total;

    DEVICE double weight(u32 token) const {
        double weight = exp((double)(logits[token] - highest));
        return weight < min_p ? floor : weight;
    }

    DEVICE double mass(u32 len) const {
        double sum = 0.0;
        SPREAD(token, len) sum += weight(token);
        return Block::reduce<Sum>(sum);
    }

    DEVICE static Flattened of(const float* logits, u32 len, float min_p) {
        Flattened row = {logits, logits[index_of(best_of(logits, len))], 0.0, 0.0, 0.0};
        row.total = row.mass(len);
        row.min_p = min_p, row.floor = row.total / len;
        if (min_p > 0.0f) row.total = row.mass(len);
        return row;
    }
};

DEVICE float diverge(const float* rows, u32 len, const Query& query) {
    Flattened now = Flattened::of(row_of(rows, blockIdx.x, len), len, query.min_p), earlier = {};
    if (query.earlier != NONE)
        earlier = Flattened::of(row_of(rows, query.earlier, len), len, query.min_p);
    double sum = 0.0;
    SPREAD(token, len) {
        double a = earlier.logits ? earlier.weight(token) / earlier.total : 1.0 / len;
        double b = now.weight(token) / now.total;
        double p = query.divergence == REVERSED ? b : a, q = query.divergence == REVERSED ? a : b;
        if (p > 0.0) sum += p * log(p / q);
    }
    return fmaxf((float)Block::reduce<Sum>(sum), 0.0f);
}

DEVICE void survey(const float* weights, u32 len, Reading& reading) {
    double total = 0.0, moment = 0.0;
    SPREAD(token, len) {
        float weight = weights[token];
        if (weight > 0.0f) total += weight, moment += weight * logf(weight);
    }
    total = Block::reduce<Sum>(total), moment = Block::reduce<Sum>(moment);
    u64 first = best_of(weights, len), second = best_of(weights, len, first);
    reading.survey_best[0] = weights[index_of(first)] / total;
    reading.survey_best[1] = second ? weights[index_of(second)] / total : 0.0;
    reading.survey_drawn = weights[reading.drawn == NONE ? index_of(first) : reading.drawn] / total;
    reading.survey_entropy = log(total) - moment / total;
}

KERNEL(THREADS)
void read_logits(const float* rows, u32 len, List<Query> queries, List<Adjustment> adjustments,
                 List<u32> masks, float* scratch, List<Reading> readings, List<Scored> tops) {
    if (blockIdx.x >= queries.len()) return;
    const Query& query = queries[blockIdx.x];
    const float* logits = row_of(rows, blockIdx.x, len);
    float* weights = row_of(scratch, blockIdx.x, len);

    u64 own = best_below(logits, len, threadIdx.x, blockDim.x, ~0ull),
        best = Block::reduce<Max>(own);
    u32 likeliest = index_of(best);
    float highest = logits[likeliest], total = 0.0f, moment = 0.0f;
    _Pragma("unroll 4")
    SPREAD(token, len) {
        // Kept finite, because a weight of 0 times an infinite logit is not a number.
        float shifted = logits[token] - highest;
        shifted = shifted < -LARGEST ? -LARGEST : shifted;
        float weight = expf(shifted);
        total += weight, moment = fmaf(weight, shifted, moment);
    }
    total = Block::reduce<Sum>(total), moment = Block::reduce<Sum>(moment);
    float log_total = logf(total);
    auto logprob = [&](u32 token) {
        return token == NONE ? 0.0f : logits[token] - highest - log_total;
    };

    for (u32 place = 0; place < query.top; place++) {
        if (place > 0) {
            // Only the last winner's thread needs a new candidate, and all help it to find one.
            u32 winner = index_of(best) % blockDim.x, first = winner + threadIdx.x * blockDim.x;
            u64 next =
                Block::reduce<Max>(best_below(logits, len, first, blockDim.x * blockDim.x, best));
            own = threadIdx.x == winner ? next : own;
            best = Block::reduce<Max>(own);
        }
        if (threadIdx.x == 0)
            tops[query.first_top + place] = {index_of(best), logprob(index_of(best))};
    }

    Reading reading = {NONE};
    _Pragma("unroll 1")
    for (u32 surveying = 0; surveying < 2; surveying++) {
        const Draw& draw = query.draws[surveying];
        if (!draw.wanted) continue;
        bool greedy = !surveying && draw.sharpness > LARGEST,
             plain = !draw.adjustments && draw.words == NONE;
        u32 token =
            greedy && plain ? likeliest : adjust(logits, len, draw, adjustments, masks, weights);
        if (!greedy) weigh(weights, len, token, draw);
        if (surveying) survey(weights, len, reading);
        else reading.drawn = greedy ? token : invert(weights, len, draw.uniform, token);
    }
    if (query.divergence != NO_DIVERGENCE) reading.divergence = diverge(rows, len, query);
    reading.drawn_logprob = logprob(reading.drawn), reading.given = logprob(query.given);
    reading.entropy = log_total - moment / total;
    if (threadIdx.x == 0) readings[blockIdx.x] = reading;
}

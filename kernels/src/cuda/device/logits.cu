// Log-probabilities, statistics and sampling from a row of logits. A block takes a row.
#include "sample.cuh"

enum Direction : u32 { NO_DIVERGENCE, FORWARD, REVERSED };

struct LogitsRequest {
    SamplingParams params[2];  // For sampling, then for the statistics.
    u32 given;                 // The token to score, or `NONE`.
    u32 first_top, top;
    Direction divergence;
    u32 earlier;  // `NONE` is the uniform distribution.
    float min_p;
    u32 wants_margin;
};

struct SamplerOutput {
    u32 drawn;
    float sampled_logprob, given, entropy, divergence, margin;
    float sampled_prob, top_probs[2], stats_entropy;
};

struct Scored {
    u32 token;
    float logprob;
};

// A row's softmax, in which a probability below `min_p` times the highest is first replaced by 1 /
// len. It is in f64, because exit thresholds on a divergence go down to 1e-5.
struct FlooredSoftmax {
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

    DEVICE static FlooredSoftmax of(const float* logits, u32 len, float min_p) {
        FlooredSoftmax row = {logits, logits[index_of(best_of(logits, len))], 0.0, 0.0, 0.0};
        row.total = row.mass(len);
        row.min_p = min_p, row.floor = row.total / len;
        if (min_p > 0.0f) row.total = row.mass(len);
        return row;
    }
};

DEVICE float kl_divergence(const float* rows, u32 len, const LogitsRequest& request) {
    FlooredSoftmax now = FlooredSoftmax::of(row_of(rows, blockIdx.x, len), len, request.min_p),
                   earlier = {};
    if (request.earlier != NONE)
        earlier = FlooredSoftmax::of(row_of(rows, request.earlier, len), len, request.min_p);
    double sum = 0.0;
    SPREAD(token, len) {
        double a = earlier.logits ? earlier.weight(token) / earlier.total : 1.0 / len;
        double b = now.weight(token) / now.total;
        double p = request.divergence == REVERSED ? b : a,
               q = request.divergence == REVERSED ? a : b;
        if (p > 0.0) sum += p * log(p / q);
    }
    return fmaxf((float)Block::reduce<Sum>(sum), 0.0f);
}

DEVICE void distribution_stats(const float* weights, u32 len, SamplerOutput& output) {
    double total = 0.0, moment = 0.0;
    SPREAD(token, len) {
        float weight = weights[token];
        if (weight > 0.0f) total += weight, moment += weight * logf(weight);
    }
    total = Block::reduce<Sum>(total), moment = Block::reduce<Sum>(moment);
    u64 first = best_of(weights, len), second = best_of(weights, len, first);
    output.top_probs[0] = weights[index_of(first)] / total;
    output.top_probs[1] = second ? weights[index_of(second)] / total : 0.0;
    output.sampled_prob = weights[output.drawn == NONE ? index_of(first) : output.drawn] / total;
    output.stats_entropy = log(total) - moment / total;
}

KERNEL(THREADS)
void read_logits(const float* rows, u32 len, List<LogitsRequest> requests,
                 List<LogitBias> logit_biases, List<u32> masks, float* scratch,
                 List<SamplerOutput> outputs, List<Scored> tops) {
    if (blockIdx.x >= requests.len()) return;
    const LogitsRequest& request = requests[blockIdx.x];
    const float* logits = row_of(rows, blockIdx.x, len);
    float* weights = row_of(scratch, blockIdx.x, len);

    u64 own = best_below(logits, len, threadIdx.x, blockDim.x, ~0ull),
        best = Block::reduce<Max>(own);
    u32 likeliest = index_of(best);
    float highest = logits[likeliest], total = 0.0f, moment = 0.0f;
    _Pragma("unroll 4")
    SPREAD(token, len) {
        // The shifted logit is kept finite, because a weight of 0 times -infinity would be NaN.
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

    for (u32 place = 0; place < request.top; place++) {
        if (place > 0) {
            // Only the thread that held the last winner needs a new candidate, and the whole block
            // searches that thread's tokens for it.
            u32 winner = index_of(best) % blockDim.x, first = winner + threadIdx.x * blockDim.x;
            u64 next =
                Block::reduce<Max>(best_below(logits, len, first, blockDim.x * blockDim.x, best));
            own = threadIdx.x == winner ? next : own;
            best = Block::reduce<Max>(own);
        }
        if (threadIdx.x == 0)
            tops[request.first_top + place] = {index_of(best), logprob(index_of(best))};
    }

    SamplerOutput output = {NONE};
    _Pragma("unroll 1")
    for (u32 for_stats = 0; for_stats < 2; for_stats++) {
        const SamplingParams& sampling = request.params[for_stats];
        if (!sampling.wanted) continue;
        bool greedy = !for_stats && sampling.inverse_temperature > LARGEST,
             plain = !sampling.logit_biases && sampling.words == NONE;
        u32 token = greedy && plain ? likeliest
                                    : apply_biases_and_mask(logits, len, sampling, logit_biases,
                                                            masks, weights);
        if (!greedy) to_sampling_weights(weights, len, token, sampling);
        if (for_stats) {
            distribution_stats(weights, len, output);
        } else if (greedy) {
            const float* scores = plain ? logits : weights;
            output.drawn = token;
            if (request.wants_margin)
                output.margin = scores[token] - runner_up(scores, len, token, MINUS_INFINITY);
        } else if (sampling.is_race) {
            output.drawn = token = race(weights, len, sampling);
            if (request.wants_margin)
                output.margin = logf(weights[token] / runner_up(weights, len, token, 0.0f));
        } else {
            output.drawn = invert(weights, len, sampling.uniform, token);
        }
    }
    if (request.divergence != NO_DIVERGENCE) output.divergence = kl_divergence(rows, len, request);
    output.sampled_logprob = logprob(output.drawn), output.given = logprob(request.given);
    output.entropy = log_total - moment / total;
    if (threadIdx.x == 0) outputs[blockIdx.x] = output;
}

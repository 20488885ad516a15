// One chain of gibbs.py. `data` holds the counts and then the exposures.
kernel void gibbs(global uint *states, global const float *data, global float *sums,
                  int units, int warm_up, int sweeps, float alpha, float gamma, float delta)
{
    const size_t chain = get_global_id(0), chains = get_global_size(0);
    clr_stream stream = clr_load(states, chains, chain);
    float beta = 1;
    for (int sweep = -warm_up; sweep < sweeps; sweep++) {
        float total = 0;
        for (int k = 0; k < units; k++) {
            const float rate = clr_standard_gamma(&stream, data[k] + alpha) / (data[units + k] + beta);
            total += rate;
            if (sweep >= 0) sums[k * chains + chain] += rate;
        }
        beta = clr_standard_gamma(&stream, units * alpha + gamma) / (total + delta);
        if (sweep >= 0) sums[units * chains + chain] += beta;
    }
    clr_store(states, chains, chain, stream);
}

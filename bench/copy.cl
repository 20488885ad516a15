kernel void copy(global const float *from, global float *to)
{
    to[get_global_id(0)] = from[get_global_id(0)];
}

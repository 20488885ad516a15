## The least that a device's compiler has to manage.
kernel void probe(global int *out) { *out = 1; }

"""A projection and rescaling method in twenty lines: it finds x > 0 with A x = 0."""

import numpy as np

import epra

A = epra.instances.controlled(40, 80).A
P, n = epra.Projector(A, tolerance=1e-9), A.shape[1]
d, z = np.ones(n), np.full(n, 1 / n)
Pz = P.project(z)
while Pz.min() <= 0:
    if Pz.clip(min=0).sum() <= z.max() / 2:  # the cut: x is small where z is largest
        d[z.argmax()] *= 2
        P.rescale(d)
        Pz = P.project(z)
        continue
    u = (Pz <= 0) / np.count_nonzero(Pz <= 0)  # von Neumann's step, towards the entries that fail
    Pu = P.project(u)
    step = Pz @ (Pz - Pu) / ((Pz - Pu) @ (Pz - Pu))
    z, Pz = z + step * (u - z), Pz + step * (Pu - Pz)
x = Pz / d
print("x > 0 with A x = 0:", epra.verify(A, x, np.zeros(A.shape[0])).ok)

"""The Campbell diagram of a steel shaft that is clamped at one end, with a disk on the other.

In the two planes of bending, T(ω) = K + iωΩG − ω²M, where G is skew: the disk's gyroscopic moment
splits each frequency into a forward and a backward whirl. Needs no DOLFINx.
Run as `python examples/campbell.py [PICTURE]`.
"""

import sys

import numpy as np

import mri

ELEMENTS, LENGTH, RADIUS = 8, 0.8, 0.015
BENDING, DENSITY = 210e9 * np.pi * RADIUS**4 / 4, 7850 * np.pi * RADIUS**2
DISK_MASS, DISK_INERTIA = 6.0, 0.03  # About a diameter; about the axis it is twice that.

# One plane, by cubic beam elements: a deflection and a slope at each node.
h, size = LENGTH / ELEMENTS, 2 * ELEMENTS + 2
units = np.outer([1, h, 1, h], [1, h, 1, h])
k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * units
m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * units
stiffness, mass, polar = np.zeros((3, size, size))
for first in range(0, size - 2, 2):
    stiffness[first : first + 4, first : first + 4] += BENDING / h**3 * k
    mass[first : first + 4, first : first + 4] += DENSITY * h / 420 * m
mass[-2:, -2:] += np.diag([DISK_MASS, DISK_INERTIA])
polar[-1, -1] = 2 * DISK_INERTIA
stiffness, mass, polar = stiffness[2:, 2:], mass[2:, 2:], polar[2:, 2:]

K, M = np.kron(np.eye(2), stiffness), np.kron(np.eye(2), mass)
G = np.kron([[0, 1], [-1, 0]], polar)


def rotor(speed):
    return mri.Polynomial([K, 1j * speed * G, -M])


curves = mri.track(rotor, mri.Interval(1, 3000), np.linspace(0, 2000, 21))
print(curves)

if __name__ == "__main__":
    figure = curves.plot()
    (axes,) = figure.axes
    axes.axline((0, 0), slope=1, color="0.5", linestyle="--", label="once per revolution")
    axes.set(xlabel="speed Ω (rad/s)", ylabel="whirl frequency ω (rad/s)")
    axes.legend(loc="upper left")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "campbell.png", dpi=90)

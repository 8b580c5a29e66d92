"""Stands in for any program: reads rows of inputs as CSV, and prints a row of outputs for each."""

import csv
import math
import sys

GRAVITY = 9.81

print("distance,time")
with open(sys.argv[1], newline="") as file:
    for row in csv.DictReader(file):
        speed, angle = float(row["speed"]), math.radians(float(row["angle"]))
        upward = speed * math.sin(angle)
        time = (upward + math.sqrt(upward**2 + 2 * GRAVITY * float(row["height"]))) / GRAVITY
        print(f"{speed * math.cos(angle) * time},{time}")

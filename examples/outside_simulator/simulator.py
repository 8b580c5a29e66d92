"""Stands in for any program: reads rows of inputs as CSV, and prints each run's id and outputs."""

import csv
import math
import random
import sys

GRAVITY = 9.81

with open(sys.argv[1], newline="") as file:
    rows = list(csv.DictReader(file))
random.shuffle(rows)  # on a cluster, runs finish in any order

print("run,distance,time")
for row in rows:
    speed, angle = float(row["speed"]), math.radians(float(row["angle"]))
    upward = speed * math.sin(angle)
    time = (upward + math.sqrt(upward**2 + 2 * GRAVITY * float(row["height"]))) / GRAVITY
    print(f"{row['run']},{speed * math.cos(angle) * time},{time}")

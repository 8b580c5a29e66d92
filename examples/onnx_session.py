"""A network that was exported to ONNX, for any number of rows or for a fixed batch."""

import numpy as np
import onnx
import onnxruntime
import torch
from onnxruntime.tools.onnx_model_utils import make_dim_param_fixed
from torch import nn

import torchsa as sa

K, BATCH = 4, 32

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(K, 16), nn.Tanh(), nn.Linear(16, 1)).eval()
options = {"input_names": ["x"], "dynamic_shapes": [{0: "rows"}], "dynamo": True, "verbose": False}
torch.onnx.export(network, (torch.zeros(BATCH, K),), "any.onnx", **options)
graph = onnx.load("any.onnx")
make_dim_param_fixed(graph.graph, "rows", BATCH)
onnx.save(graph, "fixed.onnx")

problem = sa.Problem.uniform(K, -1, 1)

session = onnxruntime.InferenceSession("any.onnx")
model = sa.numpy_model(lambda x: session.run(None, {"x": x})[0])
of_any = sa.sobol(model, problem, n=1024, seed=0)
print(of_any)

# No call has more than batch_size rows, and a shorter one is filled up with repeats.
fixed = onnxruntime.InferenceSession("fixed.onnx")
padded = sa.numpy_model(lambda x: fixed.run(None, {"x": np.resize(x, (BATCH, K))})[0][: len(x)])
of_fixed = sa.sobol(padded, problem, n=1024, seed=0, batch_size=BATCH)
print(of_fixed)

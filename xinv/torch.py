"""Import this before loading a saved PyTorch program that calls xinv. It registers ``torch.ops.xinv.compute``."""

import xinv._backends.torch  # noqa: F401

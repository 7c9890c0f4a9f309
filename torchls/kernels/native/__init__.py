"""What the native kernels share: the C++ groundwork, and tensors as its buffers."""

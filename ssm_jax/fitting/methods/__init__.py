"""The methods of `ssm.fit`. Each drives pure kernels in blocks, and returns a plain `Sample`."""

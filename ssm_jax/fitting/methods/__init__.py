"""The methods of `ssm.fit`. Each runs pure kernels in blocks, and returns a plain `Sample`."""

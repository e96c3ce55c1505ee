"""For a costly target, this engine learns an emulator from tens or hundreds of nodes, and sums that over a cloud."""

"""The paper's figures, drawn from simulated runs of the same programs that real peers run."""

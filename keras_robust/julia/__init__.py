"""Private: opens the files of RobustNeuralNetworks.jl."""

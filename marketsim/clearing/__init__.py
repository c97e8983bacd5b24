"""The market model, the engines that solve it, and the rules that make its answer unique."""

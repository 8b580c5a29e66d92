"""The methods: each turns a stream of model outputs into a result."""

"""The drivers behind `solve`. Nothing here is public but what `jaxstep` itself exports."""

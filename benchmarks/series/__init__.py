"""The figures of docs/series.md. Run each as `python -m benchmarks.series.NAME`."""

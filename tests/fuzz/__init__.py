"""The fuzzer. ``python -m tests.fuzz --help`` lists its modes, and docs/testing.md says what each checks."""

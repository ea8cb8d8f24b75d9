"""The paper's examples, comparisons and benchmarks. They use the public interface only."""

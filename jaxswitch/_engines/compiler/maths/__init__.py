"""Elementary and special functions, built from the graph's arithmetic alone.

No target has to supply a maths library, and on a CPU each function is vector code. Each reduces its
argument to a short interval and sums a series there. They are accurate to a few units in the last
place (ulp), follow XLA at NaN, ±∞ and ±0, and take a subnormal number for 0 where the target's
arithmetic does.
"""

"""The paper's model, and the shared prior that mends it: curves that move on spheres."""

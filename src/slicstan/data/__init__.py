"""Reading and checking inputs."""

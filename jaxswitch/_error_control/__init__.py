"""What pilot paths tell about a mesh: whether the default will do, and which meets a tolerance."""

"""Balanced shots: impulses set the nodes, and held inputs cancel the flows that are expected.

An edge d steps from a sensor shows as T^(d+1)/(d+1)!, so depth needs a long horizon T, and after
bare impulses the nodes run away long before. A balanced network moves only by the model's error and
the actuators' scatter, as a bridge does, so its shots lengthen as the model improves.
"""

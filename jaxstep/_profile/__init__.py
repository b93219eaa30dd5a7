"""Where a profile of `f` crosses a level: the ends of intervals, and the points of contours."""

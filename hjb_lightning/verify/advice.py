"""The words for each cause that the check can find."""

MORE_EFFORT = "The error was still falling. Train longer (effort precise)."
NO_MORE_EFFORT = "The error had stopped falling, so more effort is unlikely to help."
# What was found, and its own remedy. Where there is none, more effort may be one.
CAUSES = {
    "residual": ("V does not meet the equation inside the domain.", ""),
    "level": ("Paths live long, so a small residual shifts V's level.", ""),
    "wall": ("V misses g where paths exit, as at a thin layer or a sharp corner.", ""),
    "push": ("V's slope misses the condition at a reflecting wall.", ""),
    "stop": ("The bounds on the value of stopping are far apart.", ""),
    "actor": ("The policy is not the best response to V.", ""),
    "slope": ("V's derivatives are too rough to decide the control.", ""),
    "spot": ("V misses a narrow source in running_cost.", "Name it in look_at."),
    "jump": (
        "V misses the data where they jump, as where two walls, or a wall and the horizon, "
        "disagree in a corner.",
        "Smooth the jump over a width that you do not care about.",
    ),
    "kink": (
        "V has a kink, which the networks round off.",
        "Add noise, which makes V smooth, or use an upwind grid solver.",
    ),
    "cap": (
        "The control sits at a bound, where it moves the state far faster than all else.",
        "If that bound stands in for none, state the control as a hjb.Push.",
    ),
    "flat": (
        "The cost hardly depends on u there, so u is ill determined.",
        "A small cost on the control settles it.",
    ),
    "bubble": (
        "V is larger than what the paths pay. It rests on rare paths, or is a solution of the "
        "equation that grows too fast.",
        "If V grows by a power where all prices grow alike, state the problem in their ratios.",
    ),
    "runaway": (
        "Paths run off to where V was not learned, so the cost may be infinite.",
        "Narrow the region to starts that can be held, or widen the control set.",
    ),
    "infinite": (
        "Under the learned policy, costs grow faster than they are discounted, so V is no cost "
        "at all.",
        "Raise the discount, or give a horizon.",
    ),
    "rival": (
        "A constant control costs less: it reaches a far exit or reward, or never leaves.",
        "Widen the region to hold that place, or give waiting a cost.",
    ),
}
AT_POINT = (
    "V is off at a point that you asked about; see `errors`. Solve with a region close around "
    "that point, so that larger values elsewhere do not outweigh it."
)
AT_CORNER = "Larger values elsewhere outweigh it. Narrow the ranges of the parameters."
UNDECIDED = "V may be right, but the simulation cannot show it to within the limit."
NEVER_MIXED = (
    "The paths did not forget their starts, so the average cost may depend on the start. Check "
    "that every part of the domain can be reached from every other."
)
NEVER_ENDED = (
    "The paths did not exit or fade enough, so V's level could not be measured, and may be "
    "infinite. Raise the discount, or check that the policy can leave."
)

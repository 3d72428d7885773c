"""Settings of the motor checks. Changes are natural logs of one motor's figure against the others': 0.05 is 5 %."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MotorSettings:
    command_min_change: float = 0.035
    """The least rise in one motor's command that counts as lost thrust. A 10 % loss needs about 5 %."""
    speed_min_change: float = 0.055
    """The least fall in one motor's rpm for its command and voltage."""
    power_min_change: float = 0.14
    """The least change in one rotor's power for its rpm. Healthy rotors wander by 2-6 %."""
    speed_sigmas: float = 5.0
    """The rpm limit is also at least this many standard deviations of what the vehicle has shown."""
    power_sigmas: float = 3.5
    """Likewise for power."""
    command_sigmas: float = 8.0
    """The command limit is also at least half the least change plus this many standard deviations."""
    motor_hold_s: float = 1.0
    """How long a limit must be passed. A change of 1.5 times the limit needs no wait."""
    command_min_drift: float = 0.07
    """The least rise in command against earlier flights. Wind and trim differ from day to day."""
    speed_min_drift: float = 0.07
    """The least fall in rpm against earlier flights."""
    power_min_drift: float = 0.12
    """The least change in power against earlier flights."""
    earlier_sigmas: float = 2.5
    """Those limits are also at least this many standard deviations of the earlier flights."""
    asymmetry: float = 0.15
    """A standing difference between the highest and lowest command that is worth a note."""
    stall_share: float = 0.4
    """A motor below this share of the rpm that its command should give has stalled."""
    stall_hold_s: float = 0.15
    """Long enough for a second reading."""
    esc_heat_c: float = 20.0
    """How much further than usual an ESC may run above the others, after allowing for its load."""
    esc_silence_s: float = 3.0
    """How long ESC telemetry may be stale while armed."""

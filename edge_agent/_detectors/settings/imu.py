"""Settings of the IMU, vibration and crash checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ImuSettings:
    """Every setting is a number above zero."""

    vibration_ratio: float = 2.2
    """Over the usual level at this throttle. A few seconds of healthy flight stay within about 1.7."""
    vibration_floor_ardupilot: float = 14.0
    """Nothing below this counts while manoeuvring: airflow alone triples a smooth airframe's level. In a still hover
    two thirds of it count. ArduPilot's guide calls 30 m/s² doubtful."""
    vibration_floor_px4: float = 4.9
    """The same for PX4's metric: where Flight Review turns orange."""
    vibration_severe_ardupilot: float = 60.0
    """Too much on any vehicle, according to ArduPilot's guide."""
    vibration_severe_px4: float = 30.0
    """Three times Flight Review's red band, which healthy vehicles reach."""
    clipping_burst: float = 500.0
    """Clips within five seconds that make a warning. A badly damped but sound vehicle reaches half of this."""
    imu_frozen_s: float = 1.2
    """The least time that an axis must repeat one value. Longer than a slow logger holds a reading."""
    imu_gyro_bias_rad_s: float = 0.05
    """About 3 °/s: ten times the drift of a calibrated gyro."""
    imu_accel_bias_m_s2: float = 1.0
    """A tenth of gravity. ArduPilot refuses to arm when its accelerometers differ by 0.75."""
    impact_g: float = 8.0
    """Firm landings that did no harm reach about 5 g."""
    flip_tilt_deg: float = 80.0
    """In powered flight, where a sporty pilot reaches 70°. Off the throttle, seven tenths of it count, close to the
    60° of PX4's failure detector."""

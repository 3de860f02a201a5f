import FieldpassCore
import Foundation

/// A clock that counts through sleep, and knows one boot from the next.
final class SystemClock: HostClock {
  /// Worked out once: a process cannot outlive its boot, and the boot time moves when the date is set.
  private let boot = SystemClock.bootIdentity(session: bootSession(), time: bootTime())

  func read() throws -> ClockReading {
    var elapsed = timespec()
    guard clock_gettime(Self.countingSleep, &elapsed) == 0 else {
      throw HostError.Failed(text: "the time since boot cannot be read (errno \(errno))")
    }
    return ClockReading(
      wallMillis: Int64(Date().timeIntervalSince1970 * 1000),
      elapsedMillis: Int64(elapsed.tv_sec) * 1000 + Int64(elapsed.tv_nsec) / 1_000_000,
      boot: boot
    )
  }

  /// A restart that is missed would stop a lease from running down. So each fallback errs towards
  /// "restarted": the boot time also changes when the date is set, and the last resort at every launch.
  /// A restart that is imagined marks time as uncertain and asks for the PIN. A date that is set forward
  /// cannot then be told from a restart, so the jump counts against a lease until the next contact.
  static func bootIdentity(session: String?, time: timeval?) -> String {
    if let session, !session.isEmpty { return "session \(session)" }
    if let time, time.tv_sec > 0 { return "time \(time.tv_sec) \(time.tv_usec)" }
    return "launch \(UUID().uuidString)"
  }

  #if os(iOS)
    /// On Darwin this is `mach_continuous_time`.
    private static let countingSleep = CLOCK_MONOTONIC_RAW

    /// The sandbox may refuse it.
    private static func bootSession() -> String? {
      var bytes = [UInt8](repeating: 0, count: 64)
      var size = bytes.count
      guard sysctlbyname("kern.bootsessionuuid", &bytes, &size, nil, 0) == 0 else { return nil }
      return String(decoding: bytes.prefix { $0 != 0 }, as: UTF8.self)
    }

    private static func bootTime() -> timeval? {
      var time = timeval()
      var size = MemoryLayout<timeval>.size
      return sysctlbyname("kern.boottime", &time, &size, nil, 0) == 0 ? time : nil
    }
  #else
    private static let countingSleep = CLOCK_BOOTTIME

    private static func bootSession() -> String? {
      FileHandle(forReadingAtPath: "/proc/sys/kernel/random/boot_id")
        .map { String(decoding: $0.availableData, as: UTF8.self) }
    }

    private static func bootTime() -> timeval? { nil }
  #endif
}

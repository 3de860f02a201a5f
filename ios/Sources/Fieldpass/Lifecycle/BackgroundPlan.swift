import Foundation

/// When to ask the system to wake the app, in seconds from now. It decides when it really does.
struct BackgroundPlan: Equatable, Sendable {
  /// A short run, to hear of a revocation and to renew leases.
  var refresh: TimeInterval?
  /// A long run that waits for a network, for a queue with attachments.
  var upload: TimeInterval?
}

extension BackgroundPlan {
  private static let idle: TimeInterval = 15 * 60

  /// For when the status is not known, or the app may be stopped before it is.
  static let cautious = Self(refresh: 0, upload: 0)

  /// `retryAfter` is what a busy hub asked for.
  init(state: AgentState, pending: UInt64, retryAfter: TimeInterval?) {
    let wait = retryAfter ?? 0
    if state == .unenrolled {
      self.init(refresh: nil, upload: nil)
    } else if pending > 0 || state == .revoked {
      // A revoked phone with nothing left to send has still to confirm its wipe. There is no delay
      // of our own: each plan replaces the last, so steady captures would put the run off for ever.
      self.init(refresh: wait, upload: wait)
    } else {
      self.init(refresh: max(Self.idle, wait), upload: nil)
    }
  }
}

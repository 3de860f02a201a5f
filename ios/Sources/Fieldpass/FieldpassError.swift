import FieldpassCore
import Foundation

/// What the agent throws, unless the calling task was cancelled. Its `localizedDescription` is a
/// sentence that an operator can be shown.
public struct FieldpassError: LocalizedError, Equatable {
  /// Sorted by what the app should do.
  public enum Kind: Equatable, Sendable {
    /// Fix the input. Nothing was stored.
    case invalidInput
    /// The hub was not reached. Nothing was lost and nobody was signed out.
    case tryLater(after: TimeInterval?)
    /// Show the screen for this state.
    case notAllowed(AgentState)
    /// Ask again. At no tries left, the operator has been signed out and their work kept.
    case wrongPin(triesLeft: Int)
    /// The hub will not let this person in. Show why.
    case denied(code: String)
    /// The hub refused the request, and repeating it unchanged will not help.
    case refused(code: String)
    /// Try again once the phone has been unlocked. Nothing was deleted.
    case keysLocked
    /// Enrol again. Unsent work is kept, and reaches a reviewer afterwards.
    case keysGone
    /// Ask the operator to free some space. What was queued before is safe.
    case diskFull
    /// The person closed the sign-in sheet, or the app's time in the background ran out.
    case cancelled
    /// The disk, the Keychain or the agent itself failed. Report it.
    case failed
  }

  public let kind: Kind
  public let message: String

  public var errorDescription: String? { message }

  /// For `tryLater`, what somebody has to put right: `check_date`, `untrusted_certificate`, `proxy` or
  /// `local_network`. More may be added. It is `nil` if waiting may be enough.
  public var outageCode: String? {
    guard case .tryLater = kind else { return nil }
    return outageCodeIn(text: message)
  }
}

extension SyncProgress {
  /// For `retrying`, as ``FieldpassError/outageCode``.
  public var outageCode: String? {
    guard case .retrying(_, let text) = self else { return nil }
    return outageCodeIn(text: text)
  }
}

extension FieldpassError {
  init(_ kind: Kind, _ message: String) {
    self.init(kind: kind, message: message)
  }

  init(sorting error: any Error) {
    switch error {
    case let error as FieldpassError: self = error
    case let error as AgentError: self.init(generated: error)
    case let error as CocoaError where error.code == .fileWriteOutOfSpace:
      self.init(.diskFull, "The disk is full. Free some space and try again; earlier captures are safe.")
    default: self.init(.failed, error.localizedDescription)
    }
  }

  private init(generated error: AgentError) {
    switch error {
    case .InvalidInput(let text): self.init(.invalidInput, text)
    case .TryLater(let text, let after): self.init(.tryLater(after: after), text)
    case .NotAllowed(let text, let state): self.init(.notAllowed(state), text)
    case .WrongPin(let text, let triesLeft): self.init(.wrongPin(triesLeft: Int(triesLeft)), text)
    case .Denied(let text, let code): self.init(.denied(code: code), text)
    case .Refused(let text, let code): self.init(.refused(code: code), text)
    case .KeysLocked(let text): self.init(.keysLocked, text)
    case .KeysGone(let text): self.init(.keysGone, text)
    case .DiskFull(let text): self.init(.diskFull, text)
    case .Cancelled(let text): self.init(.cancelled, text)
    case .Failed(let text): self.init(.failed, text)
    }
  }
}

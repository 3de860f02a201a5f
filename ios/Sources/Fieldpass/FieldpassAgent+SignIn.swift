// Signing in through the browser, and the links that arrive from outside the app.

import FieldpassCore
import Foundation

/// What a URL that was given to the app turned out to be.
public enum OpenedLink: Equatable, Sendable {
  /// It finished a sign-in, perhaps one begun before the app was killed.
  case signedIn(Operator)
  /// Nothing has been done with it. Show its `hub`, and enrol only if the person agrees.
  case needsConfirmation(EnrollmentLink)
  /// It is not for Fieldpass.
  case unrelated
}

extension FieldpassAgent {
  /// Seconds between tries at exchanging a code, which lasts two minutes.
  private static let exchangeWaits: [TimeInterval] = [1, 2, 4, 8, 15]

  /// Shows the hub's sign-in in a sheet that shares no cookies with anything. The operator becomes the
  /// current one, and others stay signed in. `hint` is their email address, if it is known.
  @discardableResult
  public func signIn(hint: String? = nil) async throws -> Operator {
    try await signIn(hint: hint, privateBrowser: true)
  }

  /// Shows the hub's sign-in in a sheet. The operator becomes the current one, and others stay signed in.
  ///
  /// - Parameters:
  ///   - hint: Their email address, if it is known.
  ///   - privateBrowser: Whether the sheet shares no cookies with anything, so that the next operator inherits
  ///     none. Entra's check for a compliant device fails in a private browser.
  @discardableResult
  public func signIn(hint: String? = nil, privateBrowser: Bool) async throws -> Operator {
    let address = try await call { [redirect] core, _ in try await core.beginLogin(redirect: redirect.text, hint: hint)
    }
    guard let url = URL(string: address) else { throw FieldpassError(.failed, "The sign-in address is not a URL.") }
    try Task.checkCancellation()

    // Nothing is held meanwhile: the person may leave for an authenticator app, for as long as they like.
    let browser = platform.browser
    let cameBackTo = try await withTaskCancellationHandler {
      try await browser.visit(url, untilScheme: redirect.scheme, isPrivate: privateBrowser)
    } onCancel: {
      Task { await browser.close() }
    }
    guard let cameBackTo else {
      try Task.checkCancellation()
      throw FieldpassError(.cancelled, "The sign-in was closed before it finished.")
    }
    return try await finishSignIn(cameBackTo)
  }

  /// Give it every URL that the app is opened with.
  public func open(_ url: URL) async throws -> OpenedLink {
    if let link = EnrollmentLink(url.absoluteString) { return .needsConfirmation(link) }
    guard redirect.matches(url) else { return .unrelated }
    let signedIn = try await finishSignIn(url)
    // Only now, so that a stray link cannot close a sign-in that is under way.
    await platform.browser.close()
    return .signedIn(signedIn)
  }

  /// A link that drops just here should not send the person through their second factor again.
  private func finishSignIn(_ url: URL) async throws -> Operator {
    try await retrying(after: Self.exchangeWaits) {
      try await $0.finishLogin(redirectedTo: url.absoluteString, cancellation: $1)
    }
  }
}

/// Where the browser comes back to: a reverse-domain scheme (RFC 8252 section 7.1).
struct Redirect: Sendable {
  let text: String
  let scheme: String

  init(_ text: String) throws {
    guard let parts = URLComponents(string: text), let scheme = parts.scheme, scheme.contains("."),
      scheme == scheme.lowercased(), parts.query == nil, parts.fragment == nil
    else {
      throw FieldpassError(
        .invalidInput,
        "The redirect must be like com.example.app:/callback: a lower-case reverse-domain scheme, and no query.")
    }
    self.text = text
    self.scheme = scheme
  }

  func matches(_ url: URL) -> Bool {
    url.absoluteString.hasPrefix(text + "?")
  }
}

#if os(iOS)
  import AuthenticationServices
  import UIKit

  @MainActor
  final class WebAuthenticationSheet: NSObject, SignInBrowser, ASWebAuthenticationPresentationContextProviding {
    private struct Visit {
      let id: UUID
      let session: ASWebAuthenticationSession
      let caller: CheckedContinuation<URL?, any Error>
    }

    private var current: Visit?

    func visit(_ url: URL, untilScheme scheme: String, isPrivate: Bool) async throws -> URL? {
      close()
      if Task.isCancelled { return nil }
      return try await withCheckedThrowingContinuation { (caller: CheckedContinuation<URL?, any Error>) in
        let id = UUID()
        // Sendable, since the system does not promise to call it on the main thread.
        let session = ASWebAuthenticationSession(url: url, callbackURLScheme: scheme) { @Sendable url, error in
          let result = WebAuthenticationSheet.result(url, error)
          Task { @MainActor in self.finish(id, with: result) }
        }
        session.prefersEphemeralWebBrowserSession = isPrivate
        session.presentationContextProvider = self
        current = Visit(id: id, session: session, caller: caller)
        if !session.start() {
          finish(id, with: .failure(FieldpassError(.failed, "The sign-in cannot be shown just now. Try again.")))
        }
      }
    }

    func close() {
      guard let visit = current else { return }
      visit.session.cancel()
      finish(visit.id, with: .success(nil))
    }

    func presentationAnchor(for session: ASWebAuthenticationSession) -> ASPresentationAnchor {
      let scenes = UIApplication.shared.connectedScenes.compactMap { $0 as? UIWindowScene }
      let scene = scenes.first(where: { $0.activationState == .foregroundActive }) ?? scenes.first
      return scene?.keyWindow ?? ASPresentationAnchor()
    }

    /// A session that fails to start may also call its handler, so only the first word counts.
    private func finish(_ id: UUID, with result: Result<URL?, FieldpassError>) {
      guard let visit = current, visit.id == id else { return }
      current = nil
      visit.caller.resume(with: result)
    }

    private nonisolated static func result(_ url: URL?, _ error: (any Error)?) -> Result<URL?, FieldpassError> {
      guard let error else { return .success(url) }
      let wasClosed = (error as? ASWebAuthenticationSessionError)?.code == .canceledLogin
      return wasClosed ? .success(nil) : .failure(FieldpassError(sorting: error))
    }
  }
#endif
